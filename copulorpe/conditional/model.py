"""A fitted density of one column given others."""

from collections.abc import Set
from dataclasses import dataclass
from typing import Any

import numpy as np

from copulorpe.conditional.law import DirectLaw
from copulorpe.conditional.reach import Reach
from copulorpe.errors import InputError, listing
from copulorpe.frames.aliases import TableLike
from copulorpe.frames.alignment import aligned
from copulorpe.frames.columns import as_floats, has_names, is_instance, is_lazy, named_columns, pick
from copulorpe.frames.labelled import point_columns
from copulorpe.ingestion.labels import encode_rows
from copulorpe.joint.conditional import Conditional
from copulorpe.joint.conditions import Conditions, kept_copy
from copulorpe.marginal.model import Marginal
from copulorpe.numerics.arrays import Array, broadcast
from copulorpe.storage.model_file import Model
from copulorpe.storage.records import stored

_NAMES_SHOWN = 8


@stored("conditional_density", law="_law", reach="_reach", leading="_leading")
@dataclass(frozen=True, eq=False, repr=False)
class ConditionalDensity(Model):
    """The distribution of the column `target`, given the columns `given`. `fit_conditional` makes one.

    It has no density of the predictors, so every question about it begins with `conditional`.

    Attributes
    ----------
    given : tuple of str
        The names of the predictors.
    gain : float
        The nats a row by which the start beat the target's marginal, on rows that it had not seen.
    """

    _law: DirectLaw
    _reach: Reach
    _leading: tuple[int, ...]
    given: tuple[str, ...]
    gain: float

    @property
    def target(self) -> str:
        """The name of the column that is modelled."""
        return self.marginal.name

    @property
    def names(self) -> tuple[str, ...]:
        """The predictors, and last the target."""
        return (*self.given, self.target)

    @property
    def marginal(self) -> Marginal:
        """The distribution of the target alone."""
        return self._law.marginal

    @property
    def settings(self) -> dict[str, Any]:
        """What was chosen, as text and numbers."""
        shares = self._law.start.named_shares()
        correction = self._law.correction
        return {
            "target": self.target,
            "predictors": list(self.given),
            "starts": list(shares),
            "start_shares": list(shares.values()),
            "corrections": "none" if correction is None else correction.describe(self._law.predictors),
            "gain": self.gain,
        }

    def __repr__(self) -> str:
        settings = self.settings
        size = self.marginal.size
        shares = zip(settings["starts"], settings["start_shares"])
        leading = [self._law.predictors[j].name for j in self._leading]
        lines = [
            f"Density of {self.target!r} given {len(self.given)} column(s), from {size:,.0f} effective rows",
            f"{self.target} {self.marginal.domain()}",
            f"start: {', '.join(f'{name} {share:.0%}' for name, share in shares)}",
            f"corrections: {settings['corrections']}",
            f"predictors that matter, from the first down: {listing(leading, _NAMES_SHOWN) if leading else 'none'}",
            f"gain over the marginal on left-out rows: {self.gain:.3f} nats a row",
        ]
        return "\n  ".join(lines)

    def conditional(self, given: TableLike) -> Conditional:
        """The distribution of the target under one condition, or under each row of a table.

        Parameters
        ----------
        given : mapping, table or array_like
            A value, or an array of them, for every predictor. Other columns are ignored. An array without names has
            the predictors along its last axis, in the order of the attribute `given`.

        Returns
        -------
        Conditional
        """
        predictors = self._law.predictors
        names = [predictor.name for predictor in predictors]
        codings = [predictor.coding for predictor in predictors]
        values = pick(self._columns(given, self.given), names)
        for predictor, x in zip(predictors, values):
            if not is_lazy(x) and not np.ndim(x):
                # In a single condition an unseen label is likelier a misspelling, and is refused.
                code = as_floats(predictor.coding.encode(x, predictor.name))
                if not (np.isfinite(code) or (np.isnan(code) and predictor.has_gaps)):
                    way_out = "fit with missing='model'" if np.isnan(code) else "give a finite value"
                    raise InputError(f"the model has no density at {predictor.name} = {code}; {way_out}")
        codes = list(map(kept_copy, encode_rows(codings, names, values)))
        if not any(map(is_lazy, codes)):
            self._reach.warn_if_beyond(predictors, self._leading, _in_rows(codes))
        return Conditional(self, self._law, Conditions(dict(zip(names, codes)), dict(zip(names, codings))))

    def logpdf(self, table: TableLike) -> Any:
        """The log-density of each row's target, given its predictors.

        Parameters
        ----------
        table : table or array_like
            Rows with the predictors and the target. An array without names has them in the order of `names`.

        Returns
        -------
        ndarray or DataArray
            At an atom, a whole number or a label it is the log of a probability.
        """
        columns = self._columns(table, self.names)
        return self.conditional(columns).logpdf({self.target: columns[self.target]})

    def pdf(self, table: TableLike) -> Any:
        """The exponential of `logpdf`.

        Parameters
        ----------
        table : table or array_like
            Rows with the predictors and the target.

        Returns
        -------
        ndarray or DataArray
        """
        return np.exp(self.logpdf(table))

    def _columns(self, table: Any, names: tuple[str, ...]) -> dict[str, Any]:
        if is_instance(table, "pandas", "Series") and set(names) <= set(map(str, table.index)):
            table = table.to_dict()
        if not has_names(table):
            return dict(zip(names, point_columns(table, names)))
        columns = dict(zip(names, pick(named_columns(table), names)))
        for name, x in columns.items():
            if isinstance(x, slice | Set):
                raise InputError(
                    f"{name!r} is given a slice or a set, but this model knows nothing of how its predictors are "
                    "distributed; give values, or fit all the columns with `fit`"
                )
        return aligned(columns, broadcast=True)


def level_intervals(model: ConditionalDensity, table: TableLike) -> tuple[Array, Array]:
    """P(Y < y | x) and P(Y <= y | x) for rows in memory. A rounded value fills its whole step, and a gap gives NaN."""
    columns = model._columns(table, model.names)
    law = model._law
    given = [as_floats(x) for x in model.conditional(columns)._conditions.codes.values()]
    y = as_floats(encode_rows([law.marginal.coding], [model.target], [columns[model.target]])[0])
    is_exact = np.isin(y, law.marginal.atom_places) | (law.marginal.steps is not None)
    half_step = np.where(is_exact, 0, law.marginal.resolution / 2)
    low = law.level_below(given, y - half_step)
    return low, np.maximum(low, law.cdf(given, [y + half_step]))


def _in_rows(codes: list[Any]) -> Array:
    """The codes of conditions in memory, with shape (predictors, conditions)."""
    labelled = [x for x in codes if is_instance(x, "xarray", "DataArray")]
    if labelled:
        from xarray import broadcast as broadcast_by_name

        in_turn = iter(broadcast_by_name(*labelled))
        codes = [next(in_turn) if is_instance(x, "xarray", "DataArray") else x for x in codes]
    arrays = [as_floats(x) for x in codes]
    try:
        return np.array([x.ravel() for x in broadcast(*arrays)])
    except ValueError:
        raise InputError(f"the conditions have shapes {[x.shape for x in arrays]}; make them equal") from None
