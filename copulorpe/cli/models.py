"""What the commands need to know of each kind of saved model."""

import argparse
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from copulorpe.cli.outputs import output_path
from copulorpe.errors import InputError

if TYPE_CHECKING:
    from copulorpe.ingestion.coding import Coding

_TITLES = {"joint": "joint density", "single": "density of one column", "copula": "copula", "response": "jet response"}


def add_model_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a saved model of any kind")


def add_table_output(parser: argparse.ArgumentParser, what: str, default: str | None = "-") -> None:
    parser.add_argument(
        "-o",
        "--output",
        type=output_path,
        default=default,
        metavar="FILE",
        help=f"write {what} as .csv, .tsv, .csv.gz, .parquet, .feather, .nc, .zarr or .xlsx, or '-' to print CSV"
        + " (the default)" * (default == "-"),
    )


def open_model(path: str) -> Any:
    from copulorpe.loading import load

    return load(Path(path).expanduser())


def kind_of(model: Any) -> str:
    from copulorpe.copula.model import Copula
    from copulorpe.distributions.distribution import Distribution
    from copulorpe.joint.model import JointDensity

    kinds = {"joint": JointDensity, "single": Distribution, "copula": Copula}
    return next((kind for kind, cls in kinds.items() if isinstance(model, cls)), "response")


def names_of(model: Any) -> tuple[str, ...]:
    return (model.name,) if kind_of(model) == "single" else model.names


def threshold_column(model: Any) -> list[str]:
    """The column of each jet's own threshold, if a response has one beside its `names`."""
    cut = model.threshold if kind_of(model) == "response" else None
    return [cut] if isinstance(cut, str) and cut not in model.names else []


def units_of(model: Any) -> dict[str, str]:
    kind = kind_of(model)
    units = (model.units,) if kind == "single" else model.domain.units if kind == "response" else model.units
    return dict(zip(names_of(model), units))


def coding_of(model: Any, name: str) -> "Coding":
    """What a column holds. Without a model, or if the model lacks the name, it is numbers."""
    from copulorpe.ingestion.coding import Coding

    if model is not None and kind_of(model) == "response":
        from copulorpe.response import table

        return table.coding_of(model.domain.labels_of(name))
    column = model.marginals.get(name) if kind_of(model) == "joint" else model
    return getattr(column, "coding", Coding())


def require_kind(model: Any, flag: str, used: Any, kinds: Sequence[str]) -> None:
    """Refuse a flag that is `used` but means nothing for this model."""
    if used and kind_of(model) not in kinds:
        wanted = " or a ".join(_TITLES[kind] for kind in kinds)
        raise InputError(f"{flag} is for a {wanted}, and this model is a {_TITLES[kind_of(model)]}; leave it out")


def require_numbers(model: Any, columns: Mapping[str, Any]) -> None:
    """Refuse text or dates in the table's columns that stand for the model's numbers."""
    from copulorpe.frames.columns import is_numeric

    for name, column in columns.items():
        if coding_of(model, name).is_numeric and not is_numeric(column):
            raise InputError(f"column {column.name!r} is not numeric (text or dates?); convert it")
