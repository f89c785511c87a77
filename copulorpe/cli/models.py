"""What the commands need to know of each kind of saved model."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from copulorpe import Copula, InputError, JetResponse, JointDensity, load
from copulorpe.conditional.model import ConditionalDensity
from copulorpe.frames.columns import is_numeric
from copulorpe.ingestion.coding import Coding
from copulorpe.response.table import coding_of

_TITLES = {
    "joint": "joint density",
    "single": "density of one column",
    "copula": "copula",
    "response": "jet response",
    "conditional": "model of one column given others",
}


@dataclass(frozen=True, eq=False)
class Saved:
    """A model and its columns. `cut` names the column of each jet's own threshold, if that is not among `names`."""

    model: Any
    kind: str
    names: tuple[str, ...]
    units: tuple[str, ...]
    codings: dict[str, Coding]
    cut: tuple[str, ...] = ()

    @property
    def title(self) -> str:
        return _TITLES[self.kind]

    def coding(self, name: str) -> Coding:
        """What a column holds, which is numbers unless the model says otherwise."""
        return self.codings.get(name, Coding())

    def require(self, flag: str, used: object, *kinds: str) -> None:
        """Refuse a flag that is `used` but means nothing for this model."""
        if used and self.kind not in kinds:
            wanted = " or a ".join(_TITLES[kind] for kind in kinds)
            raise InputError(f"{flag} is for a {wanted}, and this model is a {self.title}; leave it out")


def open_model(path: str) -> Saved:
    model = load(Path(path).expanduser())
    if isinstance(model, JetResponse):
        codings = {name: coding_of(model._domain.labels_of(name)) for name in model.names}
        cut = (model.threshold,) if isinstance(model.threshold, str) and model.threshold not in model.names else ()
        return Saved(model, "response", model.names, model._domain.units, codings, cut)
    if isinstance(model, ConditionalDensity):
        columns: list[Any] = [*model._law.predictors, model.marginal]
        units = {column.name: column.units for column in columns}
        codings = {column.name: column.coding for column in columns}
        return Saved(model, "conditional", model.names, tuple(units.get(name, "") for name in model.names), codings)
    if isinstance(model, JointDensity):
        codings = {name: marginal.coding for name, marginal in model.marginals.items()}
        return Saved(model, "joint", model.names, model.units, codings)
    if isinstance(model, Copula):
        return Saved(model, "copula", model.names, model.units, {})
    return Saved(model, "single", (model.name,), (model.units,), {model.name: getattr(model, "coding", Coding())})


def require_numbers(*columns: Any) -> None:
    for column in columns:
        if not is_numeric(column):
            raise InputError(f"column {column.name!r} is not numeric (text or dates?); convert it")
