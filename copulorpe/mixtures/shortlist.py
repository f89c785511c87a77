"""Steps of EM in which each row is weighed only against the few components that were lately near it.

This is Neal and Hinton's sparse EM. Among hundreds of components, nearly all the work of a step is finding those few,
and they change slowly.
"""

from dataclasses import dataclass

import numpy as np

from copulorpe.mixtures.forms import QuadraticForms
from copulorpe.numerics.arrays import Array


@dataclass(frozen=True, eq=False)
class Shortlist:
    """Pairs of a row of points and a component, sorted by component.

    Attributes
    ----------
    rows, components : ndarray of shape (pairs,)
    points : ndarray of shape (d + 1, pairs)
        The row of each pair.
    runs : list of slice
        The pairs of each component.
    """

    rows: Array
    components: Array
    points: Array
    runs: list[slice]

    @classmethod
    def of(cls, x: Array, rows: Array, components: Array, count: int) -> "Shortlist":
        """These pairs of the (rows, d + 1) rows x and of `count` components."""
        order, runs = by_component(components, count)
        return cls(rows[order], components[order], x.T.take(rows[order], axis=1), runs)

    def sums(self, forms: QuadraticForms, weights: Array) -> tuple[Array, Array]:
        """Each component's sum of its shares of the rows' `weights`, and its moments, as `Sums` holds them."""
        size, pairs = self.points.shape
        scores = np.empty((size - 1, pairs))
        for whitening, run in zip(forms.whitening, self.runs):
            np.matmul(whitening, self.points[:, run], out=scores[:, run])
        spreads = forms.df + np.einsum("jp,jp->p", scores, scores)
        df = forms.df + size - 1

        logs = forms.log_heights[self.components] - df / 2 * np.log(spreads)
        greatest = np.full(len(weights), -np.inf)
        np.maximum.at(greatest, self.rows, logs)
        odds = np.exp(logs - greatest[self.rows])
        shares = odds * (weights / np.bincount(self.rows, odds, len(weights)))[self.rows]

        # A row's expected precision is df over its spread.
        weighted = self.points * (shares * df / spreads)
        moments = np.empty((len(self.runs), size, size))
        for own, run in zip(moments, self.runs):
            np.matmul(weighted[:, run], self.points[:, run].T, out=own)
        return np.bincount(self.components, shares, len(self.runs)), moments


def by_component(components: Array, count: int) -> tuple[Array, list[slice]]:
    """The order that sorts these numbers of components, and in that order the run of each of the `count`."""
    # NumPy sorts short integers in linear time.
    order = np.argsort(components.astype(np.min_scalar_type(count)), kind="stable")
    ends = np.cumsum(np.bincount(components, minlength=count)).tolist()
    return order, [slice(first, end) for first, end in zip([0, *ends], ends)]
