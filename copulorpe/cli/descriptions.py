"""What `info` and `response` print of a model, beyond its own repr."""

import json
import math
from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from copulorpe import JetResponse, JointDensity, Marginal
from copulorpe.cli.models import Saved
from copulorpe.distributions.estimates import Parametric
from copulorpe.frames.labelled import free_name

_LEVELS = (0.01, 0.25, 0.5, 0.75, 0.99)
_MOST_LABELS = 20


def as_json(saved: Saved) -> str:
    kinds = [saved.coding(name).kind for name in saved.names]
    facts = {
        "model": type(saved.model).__name__,
        "columns": saved.names,
        "units": saved.units,
        "kinds": ["continuous" if kind in ("number", "decimal") else kind for kind in kinds],
        "categories": {name: coding.labels for name, coding in saved.codings.items() if coding.has_labels},
        "settings": saved.model.settings,
    }
    # JSON has no infinity, so an infinite bandwidth becomes the text "inf".
    loose = json.dumps(facts, default=lambda array: array.tolist())
    return json.dumps(json.loads(loose, parse_constant=lambda word: str(float(word))), indent=2)


def tables(saved: Saved) -> Iterator[str]:
    model = saved.model
    if saved.kind == "response":
        yield response_table(model, dict(zip(model.names[1:], (5, 3, 3))))
        return
    if saved.kind != "copula":
        single = model.marginal if saved.kind == "conditional" else model
        fits = model.marginals if saved.kind == "joint" else {single.name: single}
        labelled = [name for name in fits if saved.coding(name).has_labels]
        titles = {name: f"{name} [{fit.units}]" if fit.units else name for name, fit in fits.items()}
        if rows := {titles[name]: _quantiles(fit) for name, fit in fits.items() if name not in labelled}:
            yield pd.DataFrame.from_dict(rows, "index", columns=[f"{level:.0%}" for level in _LEVELS]).to_string()
        if labelled:
            yield "\n".join(f"{name}: {_categories(fits[name].atoms)}" for name in labelled)
    yield from parameter_tables(model)
    if saved.kind == "conditional":
        return
    copula = model._copula if saved.kind == "joint" else model  # That of the columns that are not derived.
    if saved.kind != "single" and copula.dimension == 2:
        # Ranks mean nothing without an order.
        if all(coding.kind != "category" or coding.is_flag for coding in map(saved.coding, copula.names)):
            yield f"Kendall's tau {copula.kendall_tau():+.3f}, Spearman's rho {copula.spearman_rho():+.3f}"
    elif (pairs := getattr(copula, "pairs", None)) is not None and len(pairs):
        pairs = pairs.assign(given=pairs["given"].map(", ".join))
        yield pairs.to_string(index=False, formatters={"tau": "{:+.2f}".format, "gain": "{:,.0f}".format})


def parameter_tables(model: Any) -> Iterator[str]:
    """For each column whose start has parameters, those and their standard errors."""
    fits = model.marginals.values() if isinstance(model, JointDensity) else [model]
    for fit in fits:
        if isinstance(fit, Marginal) and isinstance(fit.start, Parametric):
            frame = pd.DataFrame({"value": fit.start.parameters, "error": fit.start.errors})
            text = frame.to_string(formatters={"value": "{:.6g}".format, "error": "{:.2g}".format})
            yield f"start of {fit.name}:\n{text}"


def response_table(model: JetResponse, points: Mapping[str, int]) -> str:
    """The response at so many `points` along each predictor, with its errors if the fit has any."""
    summary, predictors = model.summary(points, levels=(), tails=()), model.names[1:]
    shown = [free_name(name, predictors) for name in ("response_median", "resolution", "efficiency", "extrapolated")]
    frame = summary[shown].to_dataframe()
    for name in shown[:-1]:
        if (error := summary.get(free_name(f"{name.rstrip('_')}_error", predictors))) is not None:
            frame[name] = frame[name].map("{:.3f}".format) + error.to_series().map(" +- {:.3f}".format)
    return "before the threshold:\n" + frame.reset_index().to_string(index=False, float_format="{:.4g}".format)


def _quantiles(fit: Any) -> list[str]:
    """With enough digits to tell them apart, however far from zero they lie."""
    x = fit.ppf(_LEVELS)
    if getattr(fit, "kind", "") == "time":
        return list(pd.Index(x).astype(str))
    digits = 4 + max(0, int(math.log10(max(abs(x)) / (x[-1] - x[0])))) if x[-1] > x[0] else 4
    return [f"{float(f'{value:.{digits}g}'):.15g}" for value in x]


def _categories(shares: dict[Any, float]) -> str:
    shown = [f"{label} {share:.1%}" for label, share in shares.items()][:_MOST_LABELS]
    return ", ".join(shown) + f" and {len(shares) - len(shown)} more" * (len(shares) > len(shown))
