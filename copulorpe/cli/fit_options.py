"""The flags of `copulorpe fit` that shape the model, and the keywords of `fit` that they stand for."""

import argparse
from collections.abc import Callable, Sequence
from typing import Any

from copulorpe.cli.values import MANY, assignment, by_column, count, interval, number, numbers
from copulorpe.errors import InputError

# Each smoothing option's type, placeholder and help. The library checks the values.
_SMOOTHING: dict[str, tuple[Callable[[str], Any], str, str]] = {
    "bandwidth": (number, "H", "in data units for plain LOrPE, else on the unit scale; may be inf"),
    "degree": (number, "M", "of the local polynomials; may be fractional"),
    "kernel": (str, "NAME", "uniform, epanechnikov, biweight, triweight, quadweight (default) or gaussian"),
    "select": (str, "RULE", "for bandwidth and degree: auto (default), average, rlcv, lcv, lscv or plugin"),
    "boundary": (str, "HOW", "truncate (default) or fold the kernel at a bound"),
    "taper": (numbers, "T0,T1", "a factor for each degree, in place of a degree"),
    "alpha": (number, "A", "the regularisation of rlcv (default: 0.5)"),
}


def add_model_arguments(parser: argparse.ArgumentParser) -> None:
    columns = parser.add_argument_group("columns (a value with no COLUMN= is for all of them)")
    columns.add_argument(
        "--support",
        **_for_columns(interval, "LOW:HIGH"),
        help="hard bounds; an empty side has none, as in pt=0: or eta=-5:5",
    )
    columns.add_argument(
        "--atoms",
        **_for_columns(numbers, "X,Y"),
        help="point masses, as in claim=0, or 'none' (default: look for them)",
    )
    columns.add_argument(
        "--start",
        **_for_columns(str, "START"),
        help="what LOrPE corrects: auto (default), none (plain LOrPE), johnson, normal, su, sb, sl, or an earlier "
        "MODEL.nc; with no column, none and a joint model apply to the copula too",
    )
    for option, (convert, placeholder, text) in _SMOOTHING.items():
        columns.add_argument(f"--{option}", **_for_columns(convert, placeholder), help=text)

    copula = parser.add_argument_group("copula")
    copula.add_argument(
        "--structure",
        choices=("auto", "tensor", "vine"),
        default="auto",
        help="one grid over up to 5 columns, or a vine of pairs (default: auto, which may mix them)",
    )
    copula.add_argument("--truncation", type=count, metavar="TREES", help="the most trees that a vine may have")
    copula.add_argument("--ranks", action="store_true", help="fit the copula to ranks, not to the fitted CDFs")
    copula.add_argument(
        "--copula-start",
        metavar="START",
        help="auto, none, independence, gaussian, student, clayton, gumbel, frank, joe, bb1, tawn, or a MODEL.nc",
    )
    for option, (convert, placeholder, _) in _SMOOTHING.items():
        per_axis = convert is number and option != "alpha"
        copula.add_argument(
            f"--copula-{option}",
            type=numbers if per_axis else convert,
            metavar=placeholder,
            help=f"as --{option}" + "; one value, or one for each column between commas" * per_axis,
        )
    copula.add_argument(
        "--copula-basis", choices=("tensor", "total"), help="a degree on each axis (default), or in all"
    )


def fit_keywords(args: argparse.Namespace, names: Sequence[str]) -> dict[str, Any]:
    """The options for a fit of the columns `names`."""
    from copulorpe.joint.model import JointDensity

    given = {option: by_column(f"--{option}", getattr(args, option)) for option in ("start", *_SMOOTHING)}
    starts = given["start"] = {name: _start(text) for name, text in given["start"].items()}
    whole = starts.get(None, "auto")
    start = starts.pop(None) if whole is None or isinstance(whole, JointDensity) else "auto"
    marginal_options: dict[str, dict[str, Any]] = {}
    for option, values in given.items():
        for name, value in _spread(values, names).items():
            if isinstance(value, JointDensity):
                value = value.subset([name]).marginals[name]
            marginal_options.setdefault(name, {})[option] = value

    copula = {option: getattr(args, f"copula_{option}") for option in ("start", "basis", *_SMOOTHING)}
    copula = {option: value for option, value in {**copula, "truncation": args.truncation}.items() if value is not None}
    if "start" in copula:
        earlier = _start(copula["start"])
        copula["start"] = earlier.subset(names).copula if isinstance(earlier, JointDensity) else earlier
    return {
        "support": _spread(by_column("--support", args.support), names),
        "atoms": _spread(by_column("--atoms", args.atoms), names),
        "start": start,
        "structure": args.structure,
        "ranks": args.ranks,
        "marginal_options": marginal_options,
        "copula_options": copula,
    }


def start_files(args: argparse.Namespace) -> list[str]:
    return [text for text in (*(text for _, text in args.start or ()), args.copula_start) if text and _is_file(text)]


def _for_columns(convert: Callable[[str], Any], placeholder: str) -> dict[str, Any]:
    return {**MANY, "type": assignment(convert, optional=True), "metavar": f"COLUMN={placeholder}"}


def _spread(values: dict[str | None, Any], names: Sequence[str]) -> dict[str, Any]:
    common = dict.fromkeys(names, values[None]) if None in values else {}
    return common | {name: value for name, value in values.items() if name is not None}


def _is_file(start: str) -> bool:
    return "." in start or "/" in start


def _start(text: str) -> Any:
    from copulorpe.cli.models import kind_of, open_model

    if not _is_file(text):
        return None if text.lower() == "none" else text
    if kind_of(model := open_model(text)) == "response":
        raise InputError(f"{text} is a jet response, which cannot be a start; give a model from 'copulorpe fit'")
    return model
