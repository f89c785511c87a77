"""Looking for a selection that was not declared: a sharp cut at the softest jet, or a gradual turn-on."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from copulorpe.numerics.arrays import Array
from copulorpe.regression.additive import Additive
from copulorpe.regression.design import Design, Parameter
from copulorpe.regression.fitting import Regression, fit_terms
from copulorpe.response.jets import Jets
from copulorpe.response.start import Curves, StartLikelihood, turn_on_parameters

# With no threshold, about one jet is expected below the softest one seen. Only those just below are
# counted, since the start's far tail is not to be trusted.
_LEAST_LOST_JETS = 8
_JUST_BELOW = 0.8
# A turn-on is sought in so many of the softer jets, for so many steps, and is reported if it earns these nats.
_PROBED_JETS, _PROBE_STEPS, _LEAST_EVIDENCE = 8000, 25, 2.0
# The first guess of its width over its middle. A narrow turn-on stands out anyway, so the search favours wide ones.
_PROBED_WIDTH = 0.2
# Against log gen, a calorimeter's low recos rise more steeply than its high ones, by this at least even under heavy
# pile-up. A cut holds them still, and their slope falls under the second number. Slopes are taken over the third.
_LEAST_CONVERGENCE, _LEAST_SLOPE, _STEP = 0.08, 0.6, 0.3
# Unlike an offset, a cut also leaves the upper side of the distribution this many times as wide as the lower.
_LEAST_ASYMMETRY = 1.5


def below_softest(softest: float, jets: Jets) -> float:
    """Half a typical gap under the least reco, which for rounded values is the end of its interval."""
    return float(max(softest - np.median(np.diff(np.unique(jets.reco)[:6])) / 2, softest / 2))


def stops_sharply(fit: Regression, jets: Jets) -> bool:
    """Whether a start that was fitted above the jets' cut expects many jets just below it."""
    curves, cut = Curves.at(fit.function, jets.predictors), jets.least_response
    missing = ndtr(curves.score(cut)) - ndtr(curves.score(_JUST_BELOW * cut))
    return bool(missing @ jets.stands_for >= _LEAST_LOST_JETS)


def hides_a_selection(fit: Regression, jets: Jets) -> bool:
    """Whether jets of low reco seem to be missing, beyond those under their cut. The jets are in order of gen."""
    # Where the cut was made on another pT, the start bends to follow its edge, and a turn-on then gains nothing.
    return _has_fixed_edge(fit.function, jets) or _gains_by_a_turn_on(fit, jets)


def _has_fixed_edge(start: Additive, jets: Jets) -> bool:
    """Whether the low recos of the softest jets hardly follow gen, though they lie above the declared cut."""
    soft = jets.take(slice(max(len(jets) // 10, 1)))
    log_gen, *given = soft.predictors
    here, harder = (Curves.at(start, [x, *given]) for x in (log_gen, log_gen + _STEP))
    ends = np.maximum(
        [[curves.value(np.full(len(soft), z)) for z in (-1.5, 0, 1.5)] for curves in (here, harder)], 1e-9
    )
    low, _, high = np.median(1 + np.log(ends[1] / ends[0]) / _STEP, axis=1)
    below, above = np.median(np.diff(ends[0], axis=0), axis=1)
    return bool(
        above > _LEAST_ASYMMETRY * below
        and low < min(_LEAST_SLOPE, high + _LEAST_CONVERGENCE)
        and np.mean(ends[0, 0] > soft.least_response) > 0.5
    )


def _gains_by_a_turn_on(fit: Regression, jets: Jets) -> bool:
    """Refit the start's dependence on gen with and without a turn-on, and keep its dependence on the rest."""
    # Jets of equal gen are in order of reco, so stopping among them would itself be a cut.
    softer = int(np.searchsorted(jets.gen, jets.gen[: max(len(jets) // 2, _PROBED_JETS)][-1], "right"))
    jets = jets.take(np.linspace(0, softer - 1, min(softer, _PROBED_JETS)).round().astype(int))
    start, bases, parameters = fit.function, fit.design.bases[:1], fit.design.parameters
    given = tuple(part * any(group) for part, group in zip(start.parts, fit.design.groups))
    kept = Additive(start.nodes, given)(jets.predictors)

    def refit(more: list[Parameter], unit: Array | float = 1.0, earlier: Regression | None = None) -> Regression:
        likelihood = replace(StartLikelihood.of(jets, bases, parameters), unit=unit)
        design, rest = Design(bases, [*parameters, *more], [(), (0,)]), np.pad(kept, ((0, len(more)), (0, 0)))
        return fit_terms(design, jets.predictors, jets.weights, lambda x: likelihood(x + rest), earlier, _PROBE_STEPS)

    plain, unit = refit([]), jets.turn_on_unit if jets.cut.all() else 1.0
    gradual = refit(turn_on_parameters(jets, unit, _PROBED_WIDTH), unit, plain).evidence
    if gradual < plain.evidence + _LEAST_EVIDENCE:
        return False
    # A response with a sharp lower edge of its own gains by a turn-on too, but more by one that moves with gen.
    return gradual > refit(turn_on_parameters(jets, jets.gen), jets.gen).evidence
