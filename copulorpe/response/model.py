"""A fitted jet response."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from copulorpe.deferred import xr
from copulorpe.frames.aliases import Chunks, FilePath, PointsLike, TableLike
from copulorpe.frames.columns import has_names, is_numeric, named_columns
from copulorpe.frames.grids import grid_axes, lazy_grid
from copulorpe.frames.labelled import evaluate, free_name, point_columns
from copulorpe.numerics.arrays import Array, midpoints
from copulorpe.numerics.random import Seed, generator
from copulorpe.response.calibration import Inversion
from copulorpe.response.closure import closure
from copulorpe.response.density import ResponseDensity
from copulorpe.response.domain import ResponseDomain, predictors_on
from copulorpe.response.export import write_correctionlib
from copulorpe.response.jagged import as_mapping, is_awkward, on_values
from copulorpe.response.matrix import response_matrix
from copulorpe.response.points import Method, Reco, at_points, correction_at
from copulorpe.response.smearing import with_uniforms
from copulorpe.response.summary import resolution_terms, summarise
from copulorpe.response.table import open_jets
from copulorpe.response.unfolding import unfold
from copulorpe.response.variation import Variation
from copulorpe.storage.model_file import Model
from copulorpe.storage.records import stored

# A count for every axis, or for some predictors a count, a value or a list of values.
Points = int | Mapping[str, ArrayLike] | None


@stored("jet_response", domain="_domain", density="_density", replicas="_replicas")
@dataclass(frozen=True, eq=False, repr=False)
class JetResponse(Model):
    """The distribution of reco given gen and the other predictors. `fit_response` makes one.

    With `observed=True` a method speaks of the jets that pass the selection, and with False of all jets.
    A `table` gives its columns by name, or by position in the order of `names`, less those that the method
    does not use. If each jet has its own threshold, the methods for observed jets need that column too, last.
    Results are of the table's kind: NumPy, xarray, dask or awkward. Datasets have a NAME_error beside each
    variable if the fit had a `bootstrap`.

    Attributes
    ----------
    size : float
        The effective number of matched jets.
    """

    _domain: ResponseDomain
    _density: ResponseDensity
    _replicas: tuple[ResponseDensity, ...]
    size: float

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the columns, in the order reco, gen and the given ones."""
        return self._domain.names

    @property
    def threshold(self) -> float | str:
        """The cut on reco, or the column that holds each jet's own."""
        return self._domain.cut or self._domain.threshold

    def logpdf(self, table: PointsLike, *, observed: bool = True) -> Any:
        """The logarithm of the density of reco; -inf under the threshold.

        Parameters
        ----------
        table : table
            Reco and the predictors.
        observed : bool, default True
            Whether the jets are those that pass the selection.

        Returns
        -------
        array
        """
        return self._evaluate(Reco.logpdf, self._columns(table, self.names, observed), observed, "logpdf")

    def pdf(self, table: PointsLike, *, observed: bool = True) -> Any:
        """The density of reco.

        Parameters
        ----------
        table : table
            Reco and the predictors.
        observed : bool, default True
            Whether the jets are those that pass the selection.

        Returns
        -------
        array
        """
        return self._evaluate(Reco.pdf, self._columns(table, self.names, observed), observed, "pdf")

    def cdf(self, table: PointsLike, *, observed: bool = True) -> Any:
        """The chance of a reco no higher than the table's.

        Parameters
        ----------
        table : table
            Reco and the predictors.
        observed : bool, default True
            Whether the jets are those that pass the selection.

        Returns
        -------
        array
        """
        return self._evaluate(Reco.cdf, self._columns(table, self.names, observed), observed, "cdf")

    def sf(self, table: PointsLike, *, observed: bool = True) -> Any:
        """The chance of a higher reco, accurate far into the upper tail.

        Parameters
        ----------
        table : table
            Reco and the predictors.
        observed : bool, default True
            Whether the jets are those that pass the selection.

        Returns
        -------
        array
        """
        return self._evaluate(Reco.sf, self._columns(table, self.names, observed), observed, "sf")

    def ppf(self, q: ArrayLike, table: PointsLike, *, observed: bool = True) -> Any:
        """The quantiles of reco.

        Parameters
        ----------
        q : array_like
            Levels from 0 to 1, which broadcast against the table.
        table : table
            The predictors.
        observed : bool, default True
            Whether the jets are those that pass the selection.

        Returns
        -------
        array
        """
        return self._evaluate(Reco.ppf, [q, *self._columns(table, self.names[1:], observed)], observed, self.names[0])

    def transfer(self, table: PointsLike) -> Any:
        """The transfer function W(reco | gen, given): the density before the selection, which integrates to 1.

        Parameters
        ----------
        table : table
            Reco and the predictors.

        Returns
        -------
        array
        """
        return self._evaluate(Reco.pdf, self._columns(table, self.names), False, "transfer")

    def efficiency(self, table: PointsLike) -> Any:
        """The chance of passing the selection. After a fit with `unmatched`, the share of generated jets that are seen.

        Parameters
        ----------
        table : table
            The predictors, and the column of thresholds if there is one.

        Returns
        -------
        array
        """
        return self._evaluate(Reco.efficiency, [0.0, *self._columns(table, self.names[1:], True)], True, "efficiency")

    def smear(self, table: PointsLike, *, rng: Seed = None, observed: bool = False, event: str | None = "event") -> Any:
        """Draw a reco for each jet. With one seed, the draws do not depend on how the table is chunked.

        Parameters
        ----------
        table : table
            The predictors.
        rng : int or numpy.random.Generator, optional
            The seed.
        observed : bool, default False
            Whether to draw only what passes the selection. By default some jets fall under the threshold.
        event : str or None, default "event"
            If the table has this column of numbers, a jet's draw depends on its event and predictors, not its place.
            Parts of a table can then be smeared in separate calls.

        Returns
        -------
        array
        """
        table = as_mapping(table, self.names[1:])
        events = named_columns(table).get(event) if event and has_names(table) and event not in self.names else None
        if event and events is not None and (is_awkward(events) or is_numeric(events)):
            keyed = self._columns(table, [event, *self.names[1:]], observed)
            by_event = partial(Reco.draw, seed=int(generator(rng).integers(2**63)))
            return self._evaluate(by_event, keyed, observed, self.names[0])

        def draw(*columns: Any) -> Any:
            return self._evaluate(Reco.ppf, with_uniforms(columns, rng), observed, self.names[0])

        columns = self._columns(table, self.names[1:], observed)
        return on_values(draw, columns) if any(map(is_awkward, columns)) else draw(*columns)

    def correction(self, table: PointsLike) -> Any:
        """The factor on reco that brings the median response to 1.

        Parameters
        ----------
        table : table
            Reco and the given columns.

        Returns
        -------
        array

        Examples
        --------
        >>> from copulorpe import fit_response, simulate_jets
        >>> model = fit_response(simulate_jets(1000, rng=0), threshold=15)
        >>> model.correction({"pt_reco": [30, 500]}).round(1)
        array([1.3, 1.1])
        """
        columns = self._columns(table, [self.names[0], *self.names[2:]])
        return _apply(partial(correction_at, self._inversion), columns, "correction")

    def summary(
        self,
        points: Points = None,
        *,
        observed: bool = False,
        levels: Sequence[float] = (0.025, 0.16, 0.5, 0.84, 0.975),
        tails: Sequence[float] = (2, 3),
    ) -> "xr.Dataset":
        """The scale, resolution, quantiles, tail fractions and efficiency over the predictors.

        Parameters
        ----------
        points : mapping or int, optional
            For some predictors, their coordinates or a number of points over the range of the data. Those after
            the third are otherwise held at one value. A column of thresholds may be set to one number.
        observed : bool, default False
            Whether the jets are those that pass the selection.
        levels : sequence of float, default (0.025, 0.16, 0.5, 0.84, 0.975)
            Those of `response_quantile`.
        tails : sequence of float, default (2, 3)
            `low_tail` and `high_tail` are the shares beyond so many half-widths from the median.

        Returns
        -------
        xarray.Dataset
            `resolution` is half the central 68.3% over the median. `extrapolated` marks what the data do not pin down.
        """
        domain, points = self._domain.with_cut_from(points)
        summary = summarise(domain, self._densities, points, observed, levels, tails)
        return summary.assign_attrs(self.settings, observed=int(observed))

    def resolution_terms(self, points: Points = None) -> "xr.Dataset":
        """The terms of the resolution, over the given columns.

        Parameters
        ----------
        points : mapping or int, optional
            As for `summary`, without gen.

        Returns
        -------
        xarray.Dataset
            The `noise`, `stochastic` and `constant` terms, and their worst relative `misfit`.
        """
        domain, points = self._domain.with_cut_from(points)
        return resolution_terms(domain, self._densities, points)

    def closure(
        self,
        data: TableLike | FilePath,
        bins: Mapping[str, ArrayLike] | None = None,
        *,
        weights: ArrayLike | str | None = None,
        observed: bool = True,
        unmatched: bool | None = None,
        missing: Literal["raise", "drop"] = "raise",
    ) -> "xr.Dataset":
        """The median corrected response of some jets, where more than half pass the selection.

        Parameters
        ----------
        data : table or path
            Jets, with the columns of the fit.
        bins : mapping, optional
            A count or edges for some predictors. By default only gen is divided.
        weights : array_like or str, optional
            Event weights, or their column.
        observed : bool, default True
            If True, the jets that the selection removed are inferred from the model, so the test cannot tell whether
            the model's selection is right. Say False if `data` still has them, and nothing is assumed.
        unmatched : bool, optional
            Whether NaN in reco marks a lost jet, which with `observed=False` counts as softer than the median.
            By default it does if it did in the fit, or if `observed` is False.
        missing : {"raise", "drop"}, default "raise"
            What to do with incomplete rows.

        Returns
        -------
        xarray.Dataset
            `closure`, `closure_error`, the effective number of `jets`, and the share of them that is `assumed_lost`.
        """
        if unmatched is None:
            unmatched = self._domain.has_unmatched or (not observed and missing == "raise")
        options: dict[str, Any] = {"weights": weights, "missing": missing, "unmatched": unmatched}
        table = open_jets(data, self.names, self.threshold, labels=self._domain.labels, strict=False, **options)
        return closure(self._domain, self._inversion, table, self._domain.bins(bins), observed)

    def response_matrix(
        self,
        gen_edges: ArrayLike,
        reco_edges: ArrayLike,
        points: Points = None,
        *,
        spectrum: Callable[[Array], ArrayLike] | None = None,
    ) -> "xr.Dataset":
        """The chance that a jet of each gen bin is seen in each reco bin, for unfolding.

        Parameters
        ----------
        gen_edges, reco_edges : array_like
            The edges of the bins.
        points : mapping or int, optional
            As for `summary`, without gen.
        spectrum : callable, optional
            The density of gen, up to a factor, which weights the jets within a bin. It is flat by default.

        Returns
        -------
        xarray.Dataset
            `probability` and `efficiency`. After a fit with `unmatched` they include the jets that have no partner,
            and `fakes` is the share of each reco bin that has no generated jet.
        """
        domain, points = self._domain.with_cut_from(points)
        return response_matrix(domain, self._densities, gen_edges, reco_edges, points, spectrum)

    def unfold(self, jets: Any, edges: ArrayLike, *, weights: ArrayLike | str | None = None) -> "xr.Dataset":
        """The spectrum of the generated jets, from those that were measured.

        Parameters
        ----------
        jets : table, path or histogram
            Reco, the given columns, and the column of thresholds if there is one. A histogram is NumPy's tuple, or an
            object of hist, boost-histogram or uproot, with an axis for reco and then for each given column.
        edges : array_like
            The edges of the bins of gen.
        weights : array_like or str, optional
            Event weights, or their column. They may be negative.

        Returns
        -------
        xarray.Dataset
            The `counts` of generated jets, with their `covariance` and `counts_error`. These include the response's
            own uncertainty if its fit had a `bootstrap`. `extrapolated` marks the bins that the jets do not constrain.
            Over reco, `measured` and `refolded` are the jets and what the spectrum predicts of them, and `pull` is
            their difference in standard deviations.

        Examples
        --------
        >>> from copulorpe import fit_response, simulate_jets
        >>> model = fit_response(simulate_jets(3000, rng=0), threshold=15)
        >>> spectrum = model.unfold(simulate_jets(20_000, rng=1), [30, 100, 300])
        >>> spectrum["counts"].values.round(-3)
        array([6000., 6000.])
        """
        return unfold(self._domain, self._densities, self.size, jets, edges, weights)

    def varied(self, scale: float = 1.0, resolution: float = 1.0) -> "JetResponse":
        """A systematic variation: the response of a detector with another scale or resolution, and the same selection.

        Parameters
        ----------
        scale : float, default 1
            The factor on the median response.
        resolution : float, default 1
            The factor on the resolution. The response over its median is raised to this power.

        Returns
        -------
        JetResponse

        Examples
        --------
        >>> from copulorpe import fit_response, simulate_jets
        >>> model = fit_response(simulate_jets(1000, rng=0), threshold=15)
        >>> jet = {"pt_gen": [200]}
        >>> (model.varied(scale=1.02).ppf(0.5, jet) / model.ppf(0.5, jet)).round(3)
        array([1.02])
        """
        variation = Variation.checked(scale, resolution)
        density, *replicas = (own.varied(variation) for own in self._densities)
        return replace(self, _density=density, _replicas=tuple(replicas))

    def grid(self, points: Points = None, *, observed: bool = False, chunks: Chunks = "auto") -> "xr.DataArray":
        """The density of reco / gen, over the predictors and a dimension "response".

        Parameters
        ----------
        points : mapping or int, optional
            As for `summary`. It may also set "response".
        observed : bool, default False
            Whether the jets are those that pass the selection.
        chunks : "auto", int or mapping, default "auto"
            The sizes of dask's chunks.

        Returns
        -------
        xarray.DataArray
            It is lazy.
        """
        predictors = predictors_on(self._domain.axes(5 if len(self.names) <= 4 else 2))
        responses = self._density.at(predictors, self._domain.cut_at(predictors) if observed else None)
        ends = np.quantile(responses.ppf(0.001), 0.1), np.quantile(responses.ppf(0.999), 0.9)
        return self._grid(Reco.response_pdf, "response", ends, points, observed, chunks)

    def comparison_grid(self, points: Points = None, *, chunks: Chunks = "auto") -> "xr.DataArray":
        """The LOrPE factor on the Johnson start, over the predictors and the start's CDF, "level".

        Parameters
        ----------
        points : mapping or int, optional
            As for `summary`. It may also set "level".
        chunks : "auto", int or mapping, default "auto"
            The sizes of dask's chunks.

        Returns
        -------
        xarray.DataArray
            It is lazy.
        """
        return self._grid(Reco.comparison, "level", (0, 1), points, False, chunks)

    def to_correctionlib(self, path: FilePath) -> None:
        """Write "correction" of ``(reco, *given)``, and the "resolution" of corrected jets, of ``(gen, *given)``.

        After a `bootstrap` there is also "uncertainty", the relative standard error of the correction.
        A predictor that is known only at generator level gets a warning, since real jets lack it.

        Parameters
        ----------
        path : path
            The JSON file, which is gzipped if its name ends in .gz.
        """
        write_correctionlib(self._domain, self._inversion, self._replicas, path)

    @property
    def settings(self) -> dict[str, Any]:
        """What was given and what was chosen, as text and numbers."""
        turn_on, unit = self._density.turn_on, "times the threshold" if self._domain.cut else self._domain.units[0]
        return {
            "threshold": self.threshold,
            "turn_on": f"middle {turn_on.middle:.4g}, width {turn_on.width:.3g} {unit}".strip() if turn_on else "",
            "unmatched": " and ".join(
                ["lost jets"] * bool(self._density.matching) + ["fakes"] * bool(self._density.fakes)
            ),
            "start": f"Johnson S_U, {self._density.start.degrees_of_freedom:.0f} effective parameters",
            "LOrPE": self._density.comparison.describe(self.names[1:]),
            "atoms": ", ".join(f"{atom.value:g}" for atom in self._density.atoms),
            "bootstrap": len(self._replicas),
            **({"varied": str(self._density.variation)} if self._density.variation else {}),
        }

    def __repr__(self) -> str:
        reco, *predictors = map(repr, self.names)
        title = f"JetResponse of {reco} given {', '.join(predictors)}, from {self.size:,.0f} effective jets"
        threshold = f"{self._domain.threshold:g} {self._domain.units[0]}".strip()
        lines = {**self.settings, "threshold": f"each jet's {self._domain.cut!r}" if self._domain.cut else threshold}
        return "\n  ".join([title, *(f"{name}: {value}" for name, value in lines.items() if value)])

    @property
    def _densities(self) -> tuple[ResponseDensity, ...]:
        return self._density, *self._replicas

    @cached_property
    def _inversion(self) -> Inversion:
        return Inversion.of(self._density)

    def _columns(self, table: PointsLike, names: Sequence[str], observed: bool = False) -> list[Any]:
        """The named columns with their categories encoded, and then the thresholds if they are needed."""
        cut = [self._domain.cut] * (observed and bool(self._domain.cut))
        needed = list(dict.fromkeys([*names, *cut]))
        columns = dict(zip(needed, point_columns(as_mapping(table, needed), needed)))
        return [self._domain.encode(name, columns[name]) for name in [*names, *cut]]

    def _evaluate(self, method: Method, columns: Sequence[Any], observed: bool, name: str) -> Any:
        return _apply(partial(at_points, method, self._domain, self._density, observed), columns, name)

    def _grid(self, method: Method, dim: str, ends: Any, points: Any, observed: bool, chunks: Any) -> "xr.DataArray":
        def default_axis(j: int, size: int) -> Array:
            return self._domain.default_axis(j - 1, size) if j else midpoints(np.linspace(ends[0], ends[1], size + 1))

        names, (domain, points) = [free_name(dim, self.names), *self.names[1:]], self._domain.with_cut_from(points)
        axes = grid_axes(domain.completed(points), names, default_axis, 200)
        function = partial(at_points, method, domain, self._density, observed)
        grid = lazy_grid(function, names, ["", *domain.units[1:]], axes, chunks, {})
        grid = grid.assign_coords(domain.coords({name: axes[name] for name in names[1:]}))
        # A conditional density of a ratio has no unit, whatever those of the axes.
        return grid.drop_attrs(deep=False).assign_attrs(self.settings)


def _apply(function: Callable[[Sequence[Array]], Array], columns: Sequence[Any], name: str) -> Any:
    if any(map(is_awkward, columns)):
        return on_values(lambda *values: evaluate(function, values, name), columns)
    return evaluate(function, columns, name)
