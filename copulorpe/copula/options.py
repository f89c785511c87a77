"""Checking a copula's options, and settling its structure where they leave no choice.

No option is ignored in silence. One that cannot be honoured gets a warning.
"""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any, Literal

from copulorpe.copula.atoms.density import SharedAtoms
from copulorpe.copula.candidates import CANDIDATES
from copulorpe.copula.cube.average import Average
from copulorpe.copula.cube.corrected import Corrected
from copulorpe.copula.cube.density import CubeDensity
from copulorpe.copula.cube.subset import Subset, margin, whole_of
from copulorpe.copula.mixture.earlier import EARLIER
from copulorpe.copula.model import Copula
from copulorpe.copula.problem import Request
from copulorpe.copula.tensor.families import FAMILY_NAMES
from copulorpe.copula.tensor.lattice import MAX_TENSOR_COLUMNS
from copulorpe.copula.vine.density import Vine
from copulorpe.errors import InputError, check_choice, check_count, warn
from copulorpe.smoothing.options import Smoothing, smoothing_options
from copulorpe.variables.axes import Axis, Categories, Line

MAX_COLUMNS = 200
Structure = Literal["auto", "mixture", "tensor", "vine", "chain"]

# The starts that suit any number of columns. The other families are for pairs.
_GENERAL_STARTS = ("auto", "independence", "gaussian")


def request(
    names: Sequence[str],
    start: Any = "auto",
    structure: str = "auto",
    truncation: int | None = None,
    like: Copula | None = None,
    **smoothing: Any,
) -> Request:
    """What is to be fitted to columns of these names. `like` is an earlier fit whose shares a quick refit keeps."""
    options = smoothing_options(len(names), **smoothing)
    check_choice("structure", structure, ["auto", *sorted(own.structure for own in CANDIDATES if own is not EARLIER)])
    if truncation is not None:
        check_count(truncation, "the truncation")
    if len(names) > MAX_COLUMNS:
        raise InputError(f"{len(names)} columns are more than the limit of {MAX_COLUMNS}; choose some with columns=")

    allows_wrappers = structure in ("auto", "mixture") and truncation is None
    if isinstance(start, Copula):
        start = _matched(start, names)
        if isinstance(whole_of(start), Corrected) and allows_wrappers:
            _warn_unless_default(options, "an earlier mixture is corrected again with smoothers of its own choice")
            return Request("auto", structure, None, Smoothing(), earlier=start, allows_wrappers=True)
        start = _as_table_start(start, structure)
    elif start is not None:
        check_choice("start", start, ("auto", *FAMILY_NAMES))
        start = None if start == "auto" and options.is_manual else start

    structure = _settled_structure(len(names), start, structure, truncation, options)
    if structure == "vine" and isinstance(start, CubeDensity) and len(names) > 2:
        start = start.part("vine")
        if not isinstance(start, Vine):
            raise InputError("a vine can start only from an earlier vine; use start='auto' or structure='tensor'")
    if truncation is not None and structure != "vine":
        warn(f"a {structure} has no trees, so the truncation is ignored; use structure='vine'")
    uses_alpha = options.select == "rlcv" or (options.select == "auto" and start is None)
    if options.alpha != Smoothing().alpha and not uses_alpha:
        warn("alpha is ignored, since it belongs to the criterion 'rlcv'; give select='rlcv' too")
    model = _without_shared_atoms(like._density) if like else None
    return Request(start, structure, truncation, options, like=model, allows_wrappers=allows_wrappers)


def _matched(earlier: Copula, names: Sequence[str]) -> CubeDensity:
    """An earlier fit with its columns in the table's order: by name if it has them all, and else by place."""
    earlier = Copula(_without_shared_atoms(earlier._density))
    if set(names) <= set(earlier.names):
        return earlier.subset(names)._density
    if earlier.dimension != len(names):
        raise InputError(f"the start has {earlier.dimension} columns and the data {len(names)}; make them equal")
    misplaced = [name for name, old in zip(names, earlier.names) if name != old and name in earlier.names]
    if misplaced:
        warn(
            f"the start's columns are matched by place, since its names differ from the data's, but it has column "
            f"{misplaced[0]!r} in another place; give the columns the same names"
        )
    return earlier._density


def _without_shared_atoms(density: CubeDensity) -> CubeDensity:
    """Shared atoms are counted afresh in every fit, so only the copula of the ordinary rows is a start."""
    whole = whole_of(density)
    if not isinstance(whole, SharedAtoms):
        return density
    return margin(whole.ordinary.inner, density.kept) if isinstance(density, Subset) else whole.ordinary.inner


def _as_table_start(earlier: CubeDensity, structure: str) -> CubeDensity | str:
    """An earlier fit as the start of a tensor or a vine, or "auto" if it is too slow for that."""
    parts = [part for part, _ in earlier.used] if isinstance(earlier, Average) else [earlier]
    if any(isinstance(part, Subset) and len(part.kept) < part.whole.dimension for part in parts):
        warn("the earlier copula has no closed form for these columns alone, so the copula is fitted afresh")
        return "auto"
    is_all_vine = len(parts) == 1 and isinstance(parts[0], Vine)
    return parts[0] if is_all_vine else earlier


def _settled_structure(dimension: int, start: Any, structure: str, truncation: int | None, options: Smoothing) -> str:
    """The structure to fit. It stays "auto" only if the data are to decide."""
    if structure == "mixture" and (start != "auto" or truncation is not None or options != Smoothing()):
        raise InputError("a mixture chooses its own start and smoothing; leave those out, or use a tensor or a vine")
    if structure not in ("auto", "tensor", "vine", "mixture"):
        _warn_unless_default(options, f"the structure {structure!r} chooses its own smoothing")
        if start != "auto":
            warn(f"the structure {structure!r} has a start of its own, so the start is ignored")
    is_for_pairs = isinstance(start, str) and start not in _GENERAL_STARTS and dimension > 2
    if structure == "auto" and (is_for_pairs or truncation is not None or isinstance(start, Vine)):
        structure = "vine"
    elif structure == "auto" and not isinstance(start, str):
        structure = "tensor" if dimension <= MAX_TENSOR_COLUMNS else "vine"
    if structure == "tensor" and dimension > MAX_TENSOR_COLUMNS:
        raise InputError(
            f"a tensor of {dimension} columns needs {12.0**dimension:.2g} cells even at 12 an axis, and the limit is "
            f"{MAX_TENSOR_COLUMNS} columns; use structure='vine'"
        )
    if structure == "tensor" and is_for_pairs:
        raise InputError(f"the start {start!r} is for pairs; use structure='vine', or start='gaussian'")
    # One column is a vine with no edges.
    return structure if dimension > 1 else "vine"


def warn_of_unordered_axes(names: Sequence[str], axes: Sequence[Axis], wanted: Request) -> None:
    """Warn of the options that labels and circles cannot honour. They are known only once the marginals are fitted."""
    unordered = [column for column, axis in enumerate(axes) if not isinstance(axis, Line)]
    if not unordered or len(axes) < 2:
        return
    name = names[unordered[0]]
    is_family = isinstance(wanted.start, str) and wanted.start not in ("auto", "independence")
    if is_family and len(axes) - len(unordered) < 2:
        warn(f"the start {wanted.start!r} is ignored, since it needs two ordered columns and {name!r} has no order")
    if wanted.options.basis == "total":
        warn(f"basis='total' is ignored wherever column {name!r} takes part, since it has no order")
    if isinstance(wanted.start, CubeDensity):
        for column in unordered:
            axis = axes[column]
            old = wanted.start.unordered_axes.get(column)
            if isinstance(axis, Categories) and not (isinstance(old, Categories) and len(old) == len(axis)):
                warn(f"column {names[column]!r} had other labels in the earlier copula, so its part is fitted afresh")


def _warn_unless_default(options: Smoothing, reason: str) -> None:
    given = [field.name for field in fields(options) if getattr(options, field.name) != field.default]
    if given:
        warn(f"{reason}, so {', '.join(given)} is ignored; to set the smoother, use structure='tensor' or 'vine'")
