"""The flags of `copulorpe fit` that shape the model, and the keywords of `fit` that they stand for."""

import argparse
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from copulorpe.cli.flags import MANY, assignment, by_column, count, for_columns, interval, number, numbers, one_of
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
_BY_COLUMN = ("support", "atoms", "periodic")
_KINDS = ("auto", "category", "integer", "time", "continuous")


def add_model_arguments(parser: argparse.ArgumentParser) -> None:
    columns = parser.add_argument_group("columns (a value with no COLUMN= is for all of them)")
    columns.add_argument(
        "--kinds",
        **for_columns(one_of("kind", _KINDS), "KIND"),
        help="category, integer, time or continuous; 'auto' takes each column for what it is (default: numbers only)",
    )
    columns.add_argument(
        "--periodic", **for_columns(_period, "LOW:HIGH"), help="the period of an angle or a time of day, as in wd=0:360"
    )
    add_censored_argument(columns)
    columns.add_argument(
        "--support",
        **for_columns(interval, "LOW:HIGH"),
        help="hard bounds; an empty side has none, as in pt=0:, eta=-5:5 or, for times, day=2024-01-01..",
    )
    columns.add_argument(
        "--atoms", **for_columns(numbers, "X,Y"), help="point masses, as in claim=0, or 'none' (default: look for them)"
    )
    columns.add_argument(
        "--start",
        **for_columns(str, "START"),
        help="what LOrPE corrects: auto (default), none (plain LOrPE), johnson, normal, su, sb, sl, or an earlier "
        "MODEL.nc; with no column, none and a joint model apply to the copula too",
    )
    for option, (convert, placeholder, text) in _SMOOTHING.items():
        columns.add_argument(f"--{option}", **for_columns(convert, placeholder), help=text)

    copula = parser.add_argument_group("copula")
    copula.add_argument(
        "--structure",
        choices=("auto", "mixture", "tensor", "vine"),
        default="auto",
        help="a corrected mixture, one grid over up to 5 columns, or a vine of pairs (default: auto, a blend)",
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


def add_censored_argument(parser: Any) -> None:
    parser.add_argument(
        "--censored",
        **MANY,
        type=assignment(_side_and_flags),
        metavar="COLUMN=SIDE:FLAGS",
        help="where the column FLAGS is set, the true value lies to this side, as in loss=right:capped or tce=left:low",
    )


def role_columns(args: argparse.Namespace) -> list[str]:
    """The columns of weights, counts and censoring flags."""
    flags = [column for _, (_, column) in args.censored or ()]
    return [name for name in (args.weights, args.counts, *flags) if name is not None]


def modelled_columns(args: argparse.Namespace, table: Any) -> dict[str, bool]:
    """The columns that `fit` will take, and for each whether it holds numbers."""
    from copulorpe.frames.columns import is_numeric, pick

    kinds, roles = by_column("--kinds", args.kinds), role_columns(args)
    # The weights are modelled too if they are listed, but counts and flags never are.
    names = [name for name in args.columns or () if name not in roles or name == args.weights]
    names = names if args.columns else [name for name in map(str, table.data_vars) if name not in roles]
    pick(dict.fromkeys(names), [name for name in kinds if name is not None])
    found = {}
    for name in names:
        kind, column = kinds.get(name, kinds.get(None)), table[name]
        is_labelled = kind in ("category", "time") or (kind == "auto" and column.dtype.kind in "bO")
        if kind or args.columns or is_numeric(column):
            found[name] = is_numeric(column) and not is_labelled
    return found


def censoring(args: argparse.Namespace) -> dict[str, dict[str, str]]:
    censored: dict[str, dict[str, str]] = {}
    for name, (side, flags) in args.censored or ():
        if side in censored.setdefault(name, {}):
            raise InputError(f"--censored is given twice for the {side} of {name!r}; keep one")
        censored[name][side] = flags
    return censored


def fit_keywords(args: argparse.Namespace, columns: Mapping[str, bool]) -> dict[str, Any]:
    """The options for a fit of the `modelled_columns`. A value that names no column is for those of numbers."""
    from copulorpe.joint.model import JointDensity

    names, numeric = list(columns), [name for name, holds_numbers in columns.items() if holds_numbers]
    starts = {name: _start(text) for name, text in by_column("--start", args.start).items()}
    whole = starts.get(None, "auto")
    start = starts.pop(None) if whole is None or isinstance(whole, JointDensity) else "auto"
    marginal_options: dict[str, dict[str, Any]] = {}
    for option in ("start", *_SMOOTHING):
        assignments = starts.items() if option == "start" else getattr(args, option)
        for name, value in _spread(f"--{option}", assignments, numeric).items():
            if isinstance(value, JointDensity):
                value = value.subset([name]).marginals[name]
            marginal_options.setdefault(name, {})[option] = value

    copula = {option: getattr(args, f"copula_{option}") for option in ("start", "basis", *_SMOOTHING)}
    copula = {option: value for option, value in {**copula, "truncation": args.truncation}.items() if value is not None}
    if "start" in copula:
        earlier = _start(copula["start"])
        copula["start"] = earlier.subset(names).copula if isinstance(earlier, JointDensity) else earlier
    return {
        **{option: _spread(f"--{option}", getattr(args, option), numeric) for option in _BY_COLUMN},
        "kinds": _spread("--kinds", args.kinds, names) or None,
        "missing": args.missing,
        "start": start,
        "structure": args.structure,
        "ranks": args.ranks,
        "marginal_options": marginal_options,
        "copula_options": copula,
    }


def start_files(args: argparse.Namespace) -> list[str]:
    return [text for text in (*(text for _, text in args.start or ()), args.copula_start) if text and _is_file(text)]


def _spread(flag: str, assignments: Any, names: Sequence[str]) -> dict[str, Any]:
    """The value for each column. One that names no column is for all the `names`."""
    values = by_column(flag, assignments)
    common = dict.fromkeys(names, values.pop(None)) if None in values else {}
    return common | values


def _period(text: str) -> tuple[Any, Any]:
    if None in (ends := interval(text)):
        raise argparse.ArgumentTypeError(f"{text!r} is no period; give both its ends, as in 0:360")
    return ends


def _side_and_flags(text: str) -> tuple[str, str]:
    side, _, flags = text.partition(":")
    if side not in ("left", "right") or not flags:
        raise argparse.ArgumentTypeError(f"{text!r} is not left:FLAGS or right:FLAGS, with FLAGS a column of 0 and 1")
    return side, flags


def _is_file(start: str) -> bool:
    return "." in start or "/" in start


def _start(text: str) -> Any:
    from copulorpe.cli.models import open_model

    if not _is_file(text):
        return None if text.lower() == "none" else text
    if (saved := open_model(text)).kind == "response":
        raise InputError(f"{text} is a jet response, which cannot be a start; give a model from 'copulorpe fit'")
    return saved.model
