"""A fitted joint density: the public methods, over an inner density on arrays of codes."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, overload

import numpy as np

from copulorpe.copula.model import Copula
from copulorpe.copula.multivariate import Expectation, Multivariate
from copulorpe.copula.sklar import Sklar
from copulorpe.deferred import pd, xr
from copulorpe.errors import InputError, check_count, check_size
from copulorpe.execution.progress import reporting
from copulorpe.execution.rows import BLOCK_ROWS
from copulorpe.execution.threads import thread_map
from copulorpe.frames.aliases import ColumnName, PointsLike, TableLike
from copulorpe.frames.columns import ByName
from copulorpe.frames.labelled import as_dataset, evaluate
from copulorpe.frames.sampling import chunk_sizes, lazy_draws, seeds
from copulorpe.joint.answers import RowFunction, distribution, expectation
from copulorpe.joint.columns import coded, decoded_rows, intervals, scored
from copulorpe.joint.conditional import Conditional
from copulorpe.joint.conditions import Conditions, read_conditions
from copulorpe.joint.copula_law import CopulaLaw
from copulorpe.joint.density_levels import REFERENCE_ROWS, DensityLevels
from copulorpe.joint.imputation import impute
from copulorpe.joint.law import ConditionalLaw, Question
from copulorpe.joint.rules.density import RuledDensity
from copulorpe.joint.rules.rule_set import RuleSet
from copulorpe.joint.rules.ruled_law import RuledLaw
from copulorpe.marginal.model import Marginal
from copulorpe.numerics.arrays import Array
from copulorpe.numerics.random import Seed, generator
from copulorpe.storage.records import stored

_MARGINALS_SHOWN = 8
# The values in one chunk of a lazy sample, unless the user chooses.
_CHUNK_VALUES = 1 << 21


@stored("joint_density", marginals="_marginals", copula="_copula", integrates_gaps="_integrates_gaps", rules="_rules")
@dataclass(frozen=True, eq=False, repr=False)
class JointDensity(Multivariate):
    """The product of the `marginals` and of the `copula` density at their CDFs. `fit` makes one.

    Along a discrete column, or one whose value is an atom, `pdf` is a probability and not a density. Methods take
    and give each column's own labels and times. If some columns are `derived`, the density is that of the others.
    """

    _marginals: tuple[Marginal, ...]
    _copula: Copula
    _integrates_gaps: bool = False
    _rules: RuleSet = field(default_factory=RuleSet)

    @property
    def names(self) -> tuple[str, ...]:  # type: ignore[override]
        """The names of the columns."""
        return tuple(marginal.name for marginal in self._marginals)

    @property
    def marginals(self) -> dict[str, Marginal]:
        """The distribution of each column alone, by name."""
        return ByName(zip(self.names, self._marginals))

    @property
    def copula(self) -> Copula:
        """The dependence between the columns.

        If there are `derived` columns or identifiers, it is fitted on first use, to the model's own draws.
        """
        return self._copula_of(self.names)

    @property
    def derived(self) -> dict[str, tuple[str, ...]]:
        """For each column that follows from others, those columns. A constant follows from none.

        With ``kinds="auto"``, `fit` finds constants, monotone functions, look-ups from a label and weighted sums, and
        also orders such as start < end. Every sample keeps these rules, which the printed model lists. A scored row
        that breaks one has a chance of about 1 / n.
        """
        return ByName(self._rules.derived)

    @property
    def settings(self) -> dict[str, Any]:
        """The copula's settings, and each marginal's as a list in the order of the columns."""
        each = [marginal.settings for marginal in self._marginals]
        return {
            "columns": list(self.names),
            **{f"marginal_{key}": [settings[key] for settings in each] for key in each[0]},
            **{f"copula_{key}": value for key, value in self._copula.settings.items()},
        }

    def __repr__(self) -> str:
        size = max(marginal.size for marginal in self._marginals)
        lines = [f"Joint density of {self.dimension} column(s), from {size:,.0f} effective rows"]
        for marginal in self._marginals[:_MARGINALS_SHOWN]:
            lines.append(f"{marginal.name} {marginal.domain()}")
            lines += [f"  {line}" for line in marginal.describe()]
        if self.dimension > _MARGINALS_SHOWN:
            lines.append(f"and {self.dimension - _MARGINALS_SHOWN} more in `marginals`")
        if self._rules:
            lines.append("rules")
            lines += [f"  {line}" for line in self._rules.describe(self.marginals)]
        if self._copula.dimension > 1:
            lines.append(f"copula ({self._copula.structure})")
            lines += [f"  {line}" for line in self._copula._density.describe()]
        return "\n  ".join(lines)

    def sample(self, n: int, *, rng: Seed = None, chunks: int | Literal["auto"] | None = None) -> "xr.Dataset":
        """Draw rows.

        Parameters
        ----------
        n : int
            How many.
        rng : int or Generator, optional
            The source of randomness.
        chunks : int or "auto", optional
            Makes the result lazy, in chunks of so many rows that are drawn when needed.

        Returns
        -------
        Dataset
            A variable for each column, along "sample". A lazy one holds categoricals and zoned times as objects.
        """
        count = check_count(n)
        rng = generator(rng)
        if chunks is None or not count:
            check_size("a sample", [count, self.dimension], "pass chunks='auto' for a lazy one")
            sizes = np.diff(np.linspace(0, count, 2 + count // BLOCK_ROWS).astype(int)).tolist()
            jobs = list(zip(sizes, seeds(rng, len(sizes))))
            codes = np.concatenate(list(thread_map(lambda job: self._draw(*job), jobs, "sampling")), axis=1)
        else:
            rows = _CHUNK_VALUES // self.dimension if chunks == "auto" else check_count(chunks, "chunks", 1)
            codes = lazy_draws(self._draw, self.dimension, chunk_sizes(count, rows), rng)
        columns = {marginal.name: marginal.decode(codes[k]) for k, marginal in enumerate(self._marginals)}
        return as_dataset(columns, self.units)

    def subset(self, columns: Sequence[ColumnName]) -> "JointDensity":
        """The density of some columns, with the others integrated out.

        Parameters
        ----------
        columns : sequence of str or int
            The columns to keep, by name or by place.

        Returns
        -------
        JointDensity
        """
        marginals = tuple(self._marginals[place] for place in self._positions(columns))
        names = [marginal.name for marginal in marginals]
        if not names:
            raise InputError("a subset needs a column; name at least one")
        rules = self._rules.among(names)
        return with_rules(JointDensity(marginals, self._copula_of(rules.free(names)), self._integrates_gaps), rules)

    def conditional(self, given: TableLike, *, columns: Sequence[ColumnName] | None = None) -> Conditional:
        """The distribution of some columns, given something of others. Nothing is refitted.

        Parameters
        ----------
        given : mapping or table
            For each given column a value, a slice for an interval with both its ends, or a set of categories.
            Lists and arrays of values, or a whole table, give a distribution for each row.
        columns : sequence of str, optional
            The columns that remain. By default they are all that are not given. A column that is given an interval or
            a set may be one of them.

        Returns
        -------
        Conditional

        Examples
        --------
        >>> import numpy as np
        >>> import copulorpe as cl
        >>> x, noise = np.random.default_rng(0).normal(size=(2, 5000))
        >>> model = cl.fit({"x": x, "y": x + noise})
        >>> print(f"{model.conditional({'x': slice(0, None)}).mean():.1f}")
        0.8
        """
        question, conditions = read_conditions(self._marginals, given, columns, integrates_gaps=self._integrates_gaps)
        return Conditional(self, self._law(question), conditions)

    def impute(self, table: TableLike, *, rng: Seed = None) -> "xr.Dataset":
        """Fill the gaps of a table, each with a draw given the rest of its row.

        Parameters
        ----------
        table : table or array_like
            Rows with the model's columns, in memory or on dask. NaN, NaT, None and masked values are gaps.
        rng : int or Generator, optional
            The source of randomness.

        Returns
        -------
        Dataset
            The rows along "sample", with their index. Other columns are passed on as they are.

        Examples
        --------
        >>> import numpy as np
        >>> import copulorpe as cl
        >>> x, noise = np.random.default_rng(0).normal(size=(2, 2000))
        >>> model = cl.fit({"x": x, "y": x + 0.1 * noise})
        >>> model.impute({"x": [1.0, 0.0], "y": [np.nan, 0.0]}, rng=0).y.values.round().tolist()
        [1.0, 0.0]
        """
        return impute(self._inner.completed, self._marginals, table, rng)

    @reporting("averaging")
    def expect(self, f: RowFunction) -> Expectation:
        """The expectation of a function of the rows.

        It is a weighted mean over 131,072 seeded rows. Half of them are drawn from the tails of the columns, down to a
        probability of 1e-7, so a rare loss is known far better than from `sample`.

        Parameters
        ----------
        f : callable
            It takes a Dataset of rows, as `sample` gives, and gives a number for each row.

        Returns
        -------
        Expectation
            Its `value`, and the standard `error` of the simulation. For the error of the fit, see `bootstrap`.

        Examples
        --------
        >>> import numpy as np
        >>> import copulorpe as cl
        >>> x, noise = np.random.default_rng(0).normal(size=(2, 5000))
        >>> model = cl.fit({"x": x, "y": x + noise})
        >>> print(f"{model.expect(lambda rows: rows['x'] * rows['y']).value:.1f}")
        1.0
        """
        return expectation(self._whole_law, Conditions(), f)

    @reporting("deriving")
    def derive(self, f: RowFunction) -> Marginal:
        """The distribution of a function of the rows, such as the loss of a portfolio.

        It is tabulated from the weighted rows that `expect` uses. Its CDF has a standard error of about 0.002 in the
        bulk. That of a tail probability is what `expect` gives for the event, typically 5% down to 1e-6.

        Parameters
        ----------
        f : callable
            It takes a Dataset of rows, as `sample` gives, and gives a number, a label or a time for each row.

        Returns
        -------
        Marginal
            Its `size` is the effective number of simulated rows, not of those that were fitted.
        """
        return distribution(self._whole_law, Conditions(), f)

    @overload
    def hdr_level(self, rows: "xr.DataArray | xr.Dataset") -> "xr.DataArray": ...  # type: ignore[overload-overlap]
    @overload
    def hdr_level(self, rows: "Array | pd.DataFrame") -> Array: ...
    @overload
    def hdr_level(self, rows: PointsLike) -> Any: ...
    def hdr_level(self, rows: PointsLike) -> Any:
        """The probability of the highest-density region whose edge passes through each row.

        It is near 0 at the mode and near 1 for an outlier, and uniform over continuous rows from the model. Rows are
        ranked among 32,768 seeded ones, which leaves a standard error of at most 0.004, and far less near 1.

        Parameters
        ----------
        rows : table or array_like
            The points. If gaps are modelled, a row that has some is ranked by its other columns, among 2,048 rows.

        Returns
        -------
        ndarray or DataArray
        """
        return evaluate(self._density_levels.at, self._scored(rows), "hdr_level")

    @property
    def _margins(self) -> tuple[Marginal, ...]:
        return self._marginals

    @cached_property
    def _free(self) -> Sklar:
        """The density of the columns that the fitted copula joins."""
        marginals = self.marginals
        free = [marginals[name] for name in self._rules.free(self.names)]
        return Sklar(free, self._copula._density, self._integrates_gaps)

    @cached_property
    def _ruled(self) -> RuledDensity:
        return RuledDensity(dict(self.marginals), self._free, self._rules)

    @property
    def _inner(self) -> Sklar | RuledDensity:
        return self._ruled if self._rules else self._free

    def _law(self, question: Question) -> ConditionalLaw:
        return RuledLaw(self._ruled, question) if self._rules else CopulaLaw(self._free, question)

    def _copula_of(self, names: Sequence[str]) -> Copula:
        free = self._rules.free(self.names)
        if set(names) <= set(free):
            return self._copula.subset([self._copula.names[free.index(name)] for name in names])
        return self._ruled.copula_of(names)

    @property
    def _whole_law(self) -> ConditionalLaw:
        """The law of all the columns, given nothing."""
        return self._law(Question(wanted=tuple(range(self.dimension))))

    @cached_property
    def _density_levels(self) -> DensityLevels:
        reference = self._whole_law.weighted_rows([], REFERENCE_ROWS, np.random.default_rng(0))
        return DensityLevels(self._inner, reference)

    def _draw(self, count: int, seed: int) -> Array:
        return self._inner.draw(count, np.random.default_rng(seed))

    def _coded(self, points: Any) -> list[Any]:
        return coded(self._marginals, points)

    def _scored(self, points: Any) -> list[Any]:
        return scored(self._marginals, points)

    def _decoded_rows(self, codes: Any) -> Any:
        return decoded_rows(self._marginals, codes)

    def _intervals(self, place: int, side: Any) -> list[tuple[Any, Any]]:
        return intervals(self._marginals[place], side)


def with_rules(model: JointDensity, rules: RuleSet) -> JointDensity:
    """A model whose copula joins just the free columns, under these rules."""
    if not rules:
        return model
    return replace(model, _rules=replace(model, _rules=rules)._ruled.with_kept_share())
