"""A fitted jet response."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from copulorpe.frames.grids import grid_axes, lazy_grid
from copulorpe.frames.labelled import evaluate, free_name, point_columns
from copulorpe.ingestion.table import Table, open_table
from copulorpe.numerics.arrays import Array, midpoints
from copulorpe.response import points as rules
from copulorpe.response.calibration import Inversion, closure
from copulorpe.response.density import ResponseDensity
from copulorpe.response.domain import DEFAULT_POINTS, ResponseDomain, predictors_on, with_defaults
from copulorpe.response.export import write_correctionlib
from copulorpe.response.matrix import response_matrix
from copulorpe.response.summary import resolution_terms, summarise
from copulorpe.storage.model_file import Model, stored


@stored("jet_response")
@dataclass(frozen=True, eq=False, repr=False)
class JetResponse(Model):
    """The distribution of reco given gen and the other predictors. `fit_response` makes one.

    With `observed=True` a method speaks of the jets that pass the threshold, and with False of all jets.
    A `table` gives its columns by name, or by position in the order of `names`, less those that the method
    does not use. `points` maps predictors to coordinates, or to a number of points over the data's range.
    Datasets have a NAME_error beside each variable if the fit had a `bootstrap`.
    """

    domain: ResponseDomain
    density: ResponseDensity
    replicas: tuple[ResponseDensity, ...]
    size: float

    @property
    def names(self) -> tuple[str, ...]:
        """The columns: reco, gen, then the given ones."""
        return self.domain.names

    @property
    def threshold(self) -> float:
        return self.domain.threshold

    def logpdf(self, table: Any, *, observed: bool = True) -> Any:
        """The logarithm of the density of reco; -inf under the threshold."""
        return self._evaluate(rules.logpdf, point_columns(table, self.names), observed, "logpdf")

    def pdf(self, table: Any, *, observed: bool = True) -> Any:
        """The density of reco."""
        return self._evaluate(rules.pdf, point_columns(table, self.names), observed, "pdf")

    def cdf(self, table: Any, *, observed: bool = True) -> Any:
        """The chance of a reco no higher than the table's."""
        return self._evaluate(rules.cdf, point_columns(table, self.names), observed, "cdf")

    def sf(self, table: Any, *, observed: bool = True) -> Any:
        """The chance of a higher reco, accurate far into the upper tail."""
        return self._evaluate(rules.sf, point_columns(table, self.names), observed, "sf")

    def ppf(self, q: Any, table: Any, *, observed: bool = True) -> Any:
        """The reco at level q, for a table of the predictors."""
        return self._evaluate(rules.ppf, [q, *point_columns(table, self.names[1:])], observed, self.names[0])

    def transfer(self, table: Any) -> Any:
        """The transfer function W(reco | gen, given): the density before the threshold, which integrates to 1."""
        return self._evaluate(rules.pdf, point_columns(table, self.names), False, "transfer")

    def efficiency(self, table: Any) -> Any:
        """The chance of passing the threshold, for a table of the predictors."""
        return self._evaluate(rules.sf, [self.threshold, *point_columns(table, self.names[1:])], False, "efficiency")

    def smear(self, table: Any, *, rng: Any = None, observed: bool = False) -> Any:
        """Draw a reco for each row of predictors. By default some fall under the threshold, as lost jets do."""
        columns = rules.with_uniforms(point_columns(table, self.names[1:]), rng)
        return self._evaluate(rules.ppf, columns, observed, self.names[0])

    def correction(self, table: Any) -> Any:
        """The factor on reco that brings the median response to 1, for a table of reco and the given columns."""
        columns = point_columns(table, [self.names[0], *self.names[2:]])
        return evaluate(partial(rules.correction, self._inversion), columns, "correction")

    def summary(
        self,
        points: Any = None,
        *,
        observed: bool = False,
        levels: Sequence[float] = (0.025, 0.16, 0.5, 0.84, 0.975),
        tails: Sequence[float] = (2, 3),
    ) -> Any:
        """A Dataset of the scale, resolution, quantiles, tail fractions and efficiency over the predictors.

        `resolution` is half the central 68.3% over the median. `low_tail` and `high_tail` are the shares
        beyond `tails` such half-widths from the median. `extrapolated` marks what the data do not pin down.
        """
        summary = summarise(self.domain, self._densities, points, observed, levels, tails)
        return summary.assign_attrs(self.settings, observed=int(observed))

    def resolution_terms(self, points: Any = None) -> Any:
        """The `noise`, `stochastic` and `constant` terms over the given columns, and their worst relative `misfit`."""
        return resolution_terms(self.domain, self._densities, points)

    def closure(
        self,
        data: Any,
        bins: Mapping[str, Any] | None = None,
        *,
        weights: Any = None,
        observed: bool = True,
        missing: str = "raise",
    ) -> Any:
        """A Dataset of the median corrected response of some jets, in bins given as counts or edges.

        It is taken where the efficiency exceeds 50%. The jets that the threshold removed are allowed for by
        the model's efficiency; say `observed=False` if `data` still has them.
        """
        return self._closure(open_table(data, self.names, weights, missing), bins, observed)

    def response_matrix(
        self, gen_edges: Any, reco_edges: Any, points: Any = None, *, spectrum: Callable[[Array], Any] | None = None
    ) -> Any:
        """A Dataset of the `probability` that a jet of each gen bin passes the threshold and lands in each reco bin.

        `spectrum` is the density of gen, up to a factor, which weights the jets within a bin. It is flat by default.
        """
        return response_matrix(self.domain, self._densities, gen_edges, reco_edges, points, spectrum)

    def grid(self, points: Any = None, *, observed: bool = False, chunks: Any = "auto") -> Any:
        """The density of reco / gen as a lazy DataArray, over the predictors and a dimension "response"."""
        responses = self.density.at(predictors_on(self.domain.axes(5)), self.threshold * observed)
        ends = np.quantile(responses.ppf(0.001), 0.1), np.quantile(responses.ppf(0.999), 0.9)
        return self._grid(rules.response_pdf, "response", ends, points, observed, chunks)

    def comparison_grid(self, points: Any = None, *, chunks: Any = "auto") -> Any:
        """The LOrPE factor on the Johnson start, over the predictors and the start's CDF, "level"."""
        return self._grid(rules.comparison, "level", (0, 1), points, False, chunks)

    def to_correctionlib(self, path: str | os.PathLike[str]) -> None:
        """Write "correction" of (reco, *given) and "resolution" of (gen, *given) as JSON, gzipped if named .gz."""
        write_correctionlib(self.domain, self.density, self._inversion, path)

    @property
    def settings(self) -> dict[str, Any]:
        return {
            "threshold": self.threshold,
            "start": f"Johnson S_U, {self.density.start.degrees_of_freedom:.0f} effective parameters",
            "LOrPE": self.density.comparison.describe(self.names[1:]),
            "atoms": ", ".join(f"{atom.value:g}" for atom in self.density.atoms),
            "bootstrap": len(self.replicas),
        }

    def __repr__(self) -> str:
        reco, *predictors = map(repr, self.names)
        title = f"JetResponse of {reco} given {', '.join(predictors)}, from {self.size:,.0f} effective jets"
        lines = {**self.settings, "threshold": f"{self.threshold:g} {self.domain.units[0]}".strip()}
        return "\n  ".join([title, *(f"{name}: {value}" for name, value in lines.items() if value)])

    @property
    def _densities(self) -> tuple[ResponseDensity, ...]:
        return self.density, *self.replicas

    @cached_property
    def _inversion(self) -> Inversion:
        return Inversion.of(self.density)

    def _closure(self, table: Table, bins: Mapping[str, Any] | None, observed: bool) -> Any:
        return closure(self.domain, self.density, self._inversion, table, self.domain.bins(bins), observed)

    def _evaluate(self, rule: rules.Rule, columns: Sequence[Any], observed: bool, name: str) -> Any:
        return evaluate(partial(rules.at_points, rule, self.density, self.threshold * observed), columns, name)

    def _grid(self, rule: rules.Rule, dim: str, ends: Any, points: Any, observed: bool, chunks: Any) -> Any:
        def default_axis(j: int, size: int) -> Array:
            return self.domain.default_axis(j - 1, size) if j else midpoints(np.linspace(ends[0], ends[1], size + 1))

        names = [free_name(dim, self.names), *self.names[1:]]
        points = with_defaults(points, {**dict(zip(names[1:], DEFAULT_POINTS)), names[0]: 200})
        function = partial(rules.at_points, rule, self.density, self.threshold * observed)
        axes = grid_axes(points, names, default_axis, 0)
        grid = lazy_grid(function, names, ["", *self.domain.units[1:]], axes, chunks, {})
        # A conditional density of a ratio has no unit, whatever those of the axes.
        return grid.drop_attrs(deep=False).assign_attrs(self.settings)
