"""The terms of a regression: for each parameter a constant, a curve in each predictor and some surfaces."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from copulorpe.numerics.arrays import Array
from copulorpe.numerics.interpolation import locate
from copulorpe.response.additive import Additive, stencil_of
from copulorpe.response.basis import Basis

# The predictors that a term varies with.
Group = tuple[int, ...]
# For each group, the matrix that reads its table at some jets.
Spread = dict[Group, sparse.csr_array]


@dataclass(frozen=True)
class Parameter:
    """One output of a regression, with first guesses of its value, of that value's error and of its variation.

    `curves` and `surfaces` are the shares of each basis that it uses. The `leading` one, such as the median,
    is nearly a line in pT, and may have narrow structure in the other predictors. An offset does not vary with pT.
    """

    baseline: float
    constant_size: float
    curve_size: float = 0.0
    curves: float = 0.0
    surfaces: float = 0.0
    leading: bool = False
    is_offset: bool = False


@dataclass(frozen=True, eq=False)
class Term:
    """Products of the first `shape` functions of a group's bases, whose coefficients lie at `place`."""

    parameter: int
    group: Group
    shape: tuple[int, ...]
    place: slice


@dataclass(frozen=True, eq=False)
class Design:
    """The linear map from coefficients to the parameters of each jet. It goes through a table for each group."""

    bases: Sequence[Basis]
    parameters: Sequence[Parameter]
    groups: Sequence[Group]

    @cached_property
    def terms(self) -> list[Term]:
        terms, first = [], 0
        for group in self.groups:
            for k, parameter in enumerate(self.parameters):
                curves = math.inf if parameter.leading else parameter.curves
                share = (1, curves, parameter.surfaces)[len(group)]
                if share and not (parameter.is_offset and 0 in group):
                    # The pT axis has few functions, so a surface takes more of them.
                    shape = tuple(self.bases[j].first(share * (1.3 if j == 0 and group[1:] else 1)) for j in group)
                    terms.append(Term(k, group, shape, slice(first, first := first + math.prod(shape))))
        return terms

    def __len__(self) -> int:
        return self.terms[-1].place.stop

    def function(self, coefficients: Array) -> Additive:
        parts = {group: np.zeros((len(self.parameters), *shape)) for group, shape in self._shapes.items()}
        parts[()].flat[:] = [parameter.baseline for parameter in self.parameters]
        for term in self.terms:
            left, right = self._functions(term)
            values = left @ coefficients[term.place].reshape(left.shape[1], -1) @ right.T
            parts[term.group][term.parameter] += values.reshape(self._shapes[term.group])
        return Additive(tuple(basis.nodes for basis in self.bases), tuple(parts.values()))

    def spread(self, predictors: Sequence[Array]) -> Spread:
        nodes = [basis.nodes for basis in self.bases]
        return {group: stencil_of(nodes, shape, predictors).matrix() for group, shape in self._shapes.items()}

    def values(self, spread: Spread, coefficients: Array) -> Array:
        """A row for each parameter, and a column for each jet."""
        parts = zip(spread.values(), self.function(coefficients).parts)
        return np.ascontiguousarray(np.transpose(sum(matrix @ part.reshape(len(part), -1).T for matrix, part in parts)))

    def project(self, spread: Spread, values: Array, power: int = 1) -> Array:
        """For each coefficient, the sum over jets of its parameter's row of `values` times a power of its function."""
        by_jet, sums = np.ascontiguousarray(values.T), []
        tables = {group: matrix.T @ by_jet for group, matrix in spread.items()}
        for term in self.terms:
            left, right = (functions**power for functions in self._functions(term))
            sums.append((left.T @ tables[term.group][:, term.parameter].reshape(len(left), -1) @ right).ravel())
        return np.concatenate(sums)

    def columns(self, chosen: Array, predictors: Sequence[Array], factors: Array) -> Array:
        """A row for each of the `chosen` coefficients: its function at some jets, times its parameter's factor."""
        count, (parameter, *pair) = len(predictors[0]), self._layout[chosen].T
        needed, places = np.unique(pair, return_inverse=True)
        functions, first = [np.ones((int(needed[0] == 0), count))], 1
        for basis, x in zip(self.bases, predictors):
            own = needed[(needed >= first) & (needed < first + len(basis.kind))] - first
            functions.append((locate([basis.nodes], [x], count).matrix() @ basis.functions[:, own]).T)
            first += len(basis.kind)
        table = np.ascontiguousarray(np.vstack(functions))
        return np.asarray(table[places[0]] * table[places[1]] * factors[parameter])

    @cached_property
    def _layout(self) -> Array:
        """Each coefficient's parameter and two functions, numbered through all the bases, with 0 for the constant."""
        firsts = np.cumsum([1, *(len(basis.kind) for basis in self.bases)])
        layout = np.zeros((len(self), 3), int)
        for term in self.terms:
            layout[term.place, 0] = term.parameter
            for side, (j, places) in enumerate(zip(term.group, np.indices(term.shape)), 1):
                layout[term.place, side] = firsts[j] + places.ravel()
        return layout

    @cached_property
    def _shapes(self) -> dict[Group, list[int]]:
        shapes = {group: [1] * len(self.bases) for group in self.groups}
        for term in self.terms:
            for j, count in zip(term.group, term.shape):
                basis = self.bases[j]
                step = basis.step(count) if term.group[1:] else 1
                shapes[term.group][j] = max(shapes[term.group][j], len(basis.nodes[::step]))
        return shapes

    def _functions(self, term: Term) -> list[Array]:
        """A term's functions at the nodes of its table, which is treated as a matrix whatever its group."""
        sides = [np.ones((1, 1))] * 2
        for side, (j, count) in enumerate(zip(term.group, term.shape)):
            functions = self.bases[j].functions
            sides[side] = functions[:: (len(functions) - 1) // (self._shapes[term.group][j] - 1), :count]
        return sides
