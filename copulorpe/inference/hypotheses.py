"""What the search for departures needs to know of each kind of model."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Protocol

import numpy as np

from copulorpe.conditional.model import ConditionalDensity, level_intervals
from copulorpe.copula.model import Copula
from copulorpe.distributions.distribution import Distribution
from copulorpe.errors import InputError
from copulorpe.frames.labelled import free_name
from copulorpe.ingestion.coding import Coding
from copulorpe.joint.conditional import Conditional
from copulorpe.joint.model import JointDensity
from copulorpe.marginal.model import Marginal
from copulorpe.numerics.arrays import Array
from copulorpe.response import JetResponse
from copulorpe.response.table import coding_of
from copulorpe.variables.support import Interval


class Law(Protocol):
    """A distribution of one column, on the codes of its values."""

    @property
    def support(self) -> Interval: ...

    def lower_tail(self, x: Array) -> Array: ...

    def upper_tail(self, x: Array) -> Array: ...

    def quantile(self, q: Array) -> Array: ...


@dataclass(frozen=True, eq=False)
class Variable:
    """A column of a model. It has no `law` if only rows or draws tell its distribution.

    `step` is the spacing of its values if the model holds them to one, and `period` is that of an angle.
    """

    name: str
    law: Law | None = None
    coding: Coding = field(default_factory=Coding)
    step: float = 0.0
    period: Interval | None = None


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """A model, as something that rows can contradict. Rows are lists of codes, with an array for each variable.

    Attributes
    ----------
    variables
        The columns that are read from the data.
    has_names
        Whether the model knows the names of its columns. If not, it takes those of the data.
    draw
        Draws so many rows, where the variables' own laws do not say everything.
    fill_gaps
        Draws each gap given the rest of its row. Without it, incomplete rows are left out.
    levels
        For a model of the last variable given the others: each row's level in its own conditional distribution.
    probability
        The probability of a box, where the model can give it more exactly than its draws do.
    """

    variables: Sequence[Variable]
    has_names: bool = True
    draw: Callable[[int, np.random.Generator], Sequence[Array]] | None = None
    fill_gaps: Callable[[Sequence[Array], np.random.Generator], Sequence[Array]] | None = None
    levels: Callable[[Sequence[Array], np.random.Generator], Array] | None = None
    probability: Callable[[Mapping[str, Any]], Any] | None = None

    @property
    def searched(self) -> list[Variable]:
        """The variables along which windows lie. A conditional model's target is replaced by its level."""
        if self.levels is None:
            return list(self.variables)
        *given, target = self.variables
        name = free_name(f"level of {target.name}", [variable.name for variable in given])
        return [*given, Variable(name, _Uniform())]


def hypothesis_of(model: Any) -> Hypothesis:
    """Describe one of the package's models, or a frozen SciPy distribution."""
    if isinstance(model, Distribution):
        return Hypothesis([_variable_of(model)], has_names=isinstance(model, Marginal))
    if isinstance(model, JointDensity):
        variables = [_variable_of(marginal) for marginal in model.marginals.values()]
        return Hypothesis(
            variables,
            draw=partial(_draw_table, model, variables),
            fill_gaps=partial(_fill_gaps, model, variables) if model._integrates_gaps else None,
            probability=model.probability,
        )
    if isinstance(model, Copula):
        variables = [Variable(name, _Uniform()) for name in model.names]
        return Hypothesis(variables, draw=partial(_draw_cube, model), probability=model.probability)
    if isinstance(model, Conditional):
        return _under_one_condition(model)
    if isinstance(model, ConditionalDensity):
        return _of_target(model)
    if isinstance(model, JetResponse):
        return _of_response(model)
    if _is_frozen_univariate(model):
        step = 1.0 if hasattr(model.dist, "pmf") else 0.0
        return Hypothesis([Variable("x", _FrozenLaw(model), step=step)], has_names=False)
    if type(model).__name__.endswith("_frozen") and hasattr(model, "rvs"):
        variables = [Variable(f"x{k}", law) for k, law in enumerate(_frozen_margins(model))]
        return Hypothesis(variables, has_names=False, draw=partial(_draw_frozen, model))
    if hasattr(model, "icdf") and hasattr(model, "ccdf"):
        return Hypothesis([Variable("x", _RandomVariableLaw(model))], has_names=False)
    raise InputError(
        f"a {type(model).__name__} is no model to check; give a fitted model, or a SciPy distribution that is "
        "frozen with its parameters, such as scipy.stats.norm(0, 1)"
    )


def _variable_of(fit: Distribution) -> Variable:
    if not isinstance(fit, Marginal):
        return Variable(fit.name, fit)
    step = fit.steps.width if fit.steps else 0.0
    return Variable(fit.name, fit, fit.coding, step, fit.curve.support if fit.periodic else None)


def _is_frozen_univariate(model: Any) -> bool:
    return hasattr(model, "dist") and hasattr(model, "ppf") and hasattr(model, "support")


def _frozen_margins(model: Any) -> Sequence[Law | None]:
    """SciPy's multivariate distributions do not all give their margins, but those of the normal are well known."""
    from scipy import stats

    if isinstance(model, type(stats.multivariate_normal())):
        return [_FrozenLaw(stats.norm(mean, np.sqrt(var))) for mean, var in zip(model.mean, np.diag(model.cov))]
    return [None] * len(_draw_frozen(model, 2, np.random.default_rng(0)))


def _under_one_condition(model: Conditional) -> Hypothesis:
    if any(np.ndim(value) for value in model.given.values()):
        raise InputError("a Conditional is checked under a single condition; for many, check the model that made it")
    source = model.model
    marginals = {source.target: source.marginal} if isinstance(source, ConditionalDensity) else source.marginals
    own = [_variable_of(marginals[name]) for name in model.names]
    variables = [Variable(v.name, None, v.coding, v.step, v.period) for v in own]
    return Hypothesis(variables, draw=partial(_draw_table, model, variables))


def _of_target(model: ConditionalDensity) -> Hypothesis:
    variables = [Variable(own.name, coding=own.coding, period=own.period) for own in model._law.predictors]
    variables.append(_variable_of(model.marginal))
    return Hypothesis(variables, levels=partial(_target_levels, model, variables))


def _target_levels(
    model: ConditionalDensity, variables: Sequence[Variable], rows: Sequence[Array], rng: np.random.Generator
) -> Array:
    """The level of a discrete or rounded value is drawn evenly within its jump, which makes it uniform too."""
    low, high = level_intervals(model, _decoded(variables, rows))
    return low + rng.random(len(low)) * (high - low)


def _of_response(model: JetResponse) -> Hypothesis:
    reco, *predictors = model.names
    if isinstance(model.threshold, str) and model.threshold not in model.names:
        predictors.append(model.threshold)
    variables = [Variable(name, coding=coding_of(model._domain.labels_of(name))) for name in [*predictors, reco]]
    return Hypothesis(variables, levels=partial(_response_levels, model, variables))


def _response_levels(
    model: JetResponse, variables: Sequence[Variable], rows: Sequence[Array], rng: np.random.Generator
) -> Array:
    """Jets that the selection would not have passed have no level, as in the fit."""
    jets = _decoded(variables, rows)
    threshold = jets[model.threshold] if isinstance(model.threshold, str) else model.threshold
    return np.where(rows[-1] >= threshold, model.cdf(jets), np.nan)


def _draw_table(model: Any, variables: Sequence[Variable], count: int, rng: np.random.Generator) -> list[Array]:
    return _encoded(variables, model.sample(count, rng=rng))


def _draw_cube(model: Copula, count: int, rng: np.random.Generator) -> list[Array]:
    return list(model.sample(count, rng=rng).T)


def _draw_frozen(model: Any, count: int, rng: np.random.Generator) -> list[Array]:
    return list(np.reshape(model.rvs(size=count, random_state=rng), (count, -1)).T.astype(float))


def _fill_gaps(
    model: JointDensity, variables: Sequence[Variable], rows: Sequence[Array], rng: np.random.Generator
) -> list[Array]:
    """Under a right model the filled rows follow it exactly, even if the gaps depend on the other columns."""
    filled = np.array(rows)
    incomplete = np.flatnonzero(np.isnan(filled).any(axis=0))
    if not len(incomplete):
        return list(rows)
    # The model cannot complete a row that it rules out, so such a row keeps its gaps.
    is_possible = np.isfinite(model.logpdf(_decoded(variables, list(filled[:, incomplete]))))
    incomplete = incomplete[is_possible]
    seen = filled[:, incomplete]
    drawn = _encoded(variables, model.impute(_decoded(variables, list(seen)), rng=rng))
    filled[:, incomplete] = np.where(np.isnan(seen), drawn, seen)
    return list(filled)


def _encoded(variables: Sequence[Variable], table: Any) -> list[Array]:
    return [v.coding.codes(table[v.name].data, v.name, strict=False) for v in variables]


def _decoded(variables: Sequence[Variable], rows: Sequence[Array]) -> dict[str, Any]:
    """Numbers stay doubles, which can hold gaps. A label that the model does not know becomes a gap."""
    table = {}
    for variable, codes in zip(variables, rows):
        coding = variable.coding
        if coding.has_labels:
            codes = np.where(codes < len(coding.labels), codes, np.nan)
        table[variable.name] = codes if coding.is_numeric else coding.decode(codes)
    return table


class _Uniform:
    """The law of a level."""

    support = (0.0, 1.0)

    def lower_tail(self, x: Array) -> Array:
        return np.clip(x, 0, 1)

    def upper_tail(self, x: Array) -> Array:
        return np.clip(1 - x, 0, 1)

    def quantile(self, q: Array) -> Array:
        return q


@dataclass(frozen=True)
class _FrozenLaw:
    """A frozen distribution of SciPy, such as ``scipy.stats.norm(0, 1)``."""

    frozen: Any

    @property
    def support(self) -> Interval:
        low, high = self.frozen.support()
        if np.ndim(low) or np.isnan(low):
            raise InputError("the SciPy distribution's parameters are arrays or invalid; give one valid value for each")
        return float(low), float(high)

    def lower_tail(self, x: Array) -> Array:
        return np.asarray(self.frozen.cdf(x))

    def upper_tail(self, x: Array) -> Array:
        return np.asarray(self.frozen.sf(x))

    def quantile(self, q: Array) -> Array:
        return np.asarray(self.frozen.ppf(q))


class _RandomVariableLaw(_FrozenLaw):
    """A random variable of SciPy, such as ``scipy.stats.Normal()``, which spells two methods differently."""

    def upper_tail(self, x: Array) -> Array:
        return np.asarray(self.frozen.ccdf(x))

    def quantile(self, q: Array) -> Array:
        return np.asarray(self.frozen.icdf(q))
