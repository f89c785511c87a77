"""Describe a saved model.

Prints what the fit chose, with the quantiles or categories of each column and the pairs of a vine, or the scale and
resolution of a jet response.

examples:
  copulorpe info model.nc --plot model.png
  copulorpe info model.nc --json
"""

import argparse
import json
import math
from collections.abc import Iterator
from functools import partial
from typing import Any

from copulorpe.cli.models import add_model_argument, coding_of, kind_of, names_of, open_model, require_kind, units_of
from copulorpe.cli.outputs import check_outputs, output_path
from copulorpe.cli.pictures import write_overview
from copulorpe.cli.values import MANY

_LEVELS = (0.01, 0.25, 0.5, 0.75, 0.99)
_MOST_LABELS = 20
_RESPONSE = ("response_median", "resolution", "efficiency", "extrapolated")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_argument(parser)
    parser.add_argument("--json", action="store_true", help="print the kind, columns, categories and settings as JSON")
    parser.add_argument("--plot", type=output_path, metavar="PICTURE", help="draw the model: .png, .pdf or .svg")
    parser.add_argument(
        "--plot-columns", **MANY, metavar="NAME", help="the columns to draw (default: the first 12, or 2 of a copula)"
    )


def run(args: argparse.Namespace) -> None:
    from copulorpe.errors import InputError

    check_outputs([args.model], picture=args.plot)
    if args.plot_columns and not args.plot:
        raise InputError("--plot-columns needs a picture; add --plot model.png")
    model = open_model(args.model)
    require_kind(model, "--plot", args.plot, ("joint", "single", "copula"))
    require_kind(model, "--plot-columns", args.plot_columns, ("joint", "copula"))
    if args.plot:
        write_overview(args.plot, model, columns=args.plot_columns)
    if args.json:
        facts: dict[str, Any] = {
            "model": type(model).__name__,
            "columns": names_of(model),
            "units": list(units_of(model).values()),
        }
        codings = [coding_of(model, name) for name in names_of(model)]
        facts["kinds"] = [
            coding.kind if coding.kind not in ("number", "decimal") else "continuous" for coding in codings
        ]
        facts["categories"] = {name: own.labels for name, own in zip(names_of(model), codings) if own.has_labels}
        print(json.dumps(_plain({**facts, "settings": model.settings}), indent=2, allow_nan=False))
    else:
        print(model, *_tables(model), sep="\n\n")


def _tables(model: Any) -> Iterator[str]:
    import pandas as pd

    from copulorpe.frames.labelled import free_name

    kind = kind_of(model)
    if kind == "response":
        summary = model.summary(dict(zip(model.names[1:], (5, 3, 3))), levels=(), tails=())
        shown = [free_name(name, model.names[1:]) for name in _RESPONSE]
        frame = summary[shown].to_dataframe().reset_index()
        yield frame.to_string(index=False, float_format="{:.4g}".format)
        return
    if kind != "copula":
        fits = model.marginals if kind == "joint" else {model.name: model}
        labelled = [name for name in fits if coding_of(model, name).has_labels]
        titles = {name: f"{name} [{fit.units}]" if fit.units else name for name, fit in fits.items()}
        if rows := {titles[name]: _quantiles(fit) for name, fit in fits.items() if name not in labelled}:
            yield pd.DataFrame.from_dict(rows, "index", columns=[f"{level:.0%}" for level in _LEVELS]).to_string()
        if labelled:
            yield "\n".join(f"{name}: {_categories(fits[name].atoms)}" for name in labelled)
    copula = getattr(model, "copula", model)
    if kind != "single" and copula.dimension == 2:
        if any(
            coding.kind == "category" and not coding.is_flag for coding in map(partial(coding_of, model), model.names)
        ):
            return  # Ranks mean nothing without an order.
        yield f"Kendall's tau {copula.kendall_tau():+.3f}, Spearman's rho {copula.spearman_rho():+.3f}"
    elif (pairs := getattr(copula, "pairs", None)) is not None and len(pairs):
        pairs = pairs.assign(given=pairs["given"].map(", ".join))
        yield pairs.to_string(index=False, formatters={"tau": "{:+.2f}".format, "gain": "{:,.0f}".format})


def _quantiles(fit: Any) -> list[str]:
    """With enough digits to tell them apart, however far from zero they lie."""
    import pandas as pd

    x = fit.ppf(_LEVELS)
    if getattr(fit, "kind", "") == "time":
        return list(pd.Index(x).astype(str))
    digits = 4 + max(0, int(math.log10(max(abs(x)) / (x[-1] - x[0])))) if x[-1] > x[0] else 4
    return [f"{float(f'{value:.{digits}g}'):.15g}" for value in x]


def _categories(shares: dict[Any, float]) -> str:
    shown = [f"{label} {share:.1%}" for label, share in shares.items()][:_MOST_LABELS]
    return ", ".join(shown) + f" and {len(shares) - len(shown)} more" * (len(shares) > len(shown))


def _plain(value: Any) -> Any:
    """JSON has no infinity, so an infinite bandwidth becomes the text "inf"."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value
