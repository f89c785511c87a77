"""Reconstructed and generated jets, from CMS NanoAOD simulation."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from copulorpe.deferred import dask
from copulorpe.errors import InputError
from copulorpe.execution.progress import track_dask
from copulorpe.frames.aliases import FilePath
from copulorpe.io.datasets import joined_pieces, reading, row_dataset
from copulorpe.io.formats import format_to_read
from copulorpe.io.root import open_root, tree_names
from copulorpe.io.tables import matching_files
from copulorpe.numerics.arrays import Array

_TREE = "Events"
_EVENTS_AT_ONCE = 50_000  # Bounds the memory that their generated particles take.
_MATCHING = ("Jet_genJetIdx", "GenJet_pt")
_NEEDED = ("Jet_pt", *_MATCHING, "GenJet_eta")
_PARTICLES = ("GenPart_pt", "GenPart_eta", "GenPart_phi", "GenPart_pdgId", "GenPart_statusFlags")
# Each column's branches. That of rho was renamed in version 10 of the format.
_RHO, _OLD_RHO = "Rho_fixedGridRhoFastjetAll", "fixedGridRhoFastjetAll"
_BRANCHES: dict[str, tuple[str, ...]] = {
    "pt_gen": ("GenJet_pt",),
    "eta_gen": ("GenJet_eta",),
    "pt_reco": ("Jet_pt",),
    "response": ("Jet_pt", "GenJet_pt"),
    "weight": ("genWeight",),
    "flavour": ("GenJet_partonFlavour",),
    "npv": ("PV_npvs",),
    "mu": ("Pileup_nTrueInt",),
    "pt_raw": ("Jet_pt", "Jet_rawFactor"),
    "dr": ("Jet_eta", "GenJet_eta", "Jet_phi", "GenJet_phi"),
    "near_lepton": ("GenJet_eta", "GenJet_phi", *_PARTICLES),
    "event": (),
    "eta_reco": ("Jet_eta",),
    "area": ("Jet_area",),
    "rho": (_RHO,),
    "cut": ("Jet_rawFactor",),
}
_ATTRS = {name: {"units": "GeV"} for name in ("pt_gen", "pt_reco", "pt_raw", "rho", "cut")}

_STORAGE_CUT = 15.0  # NanoAOD keeps the jets whose corrected pT exceeds this. Some of its variants keep softer ones.
_PROMPT_LAST_COPY = 1 << 0 | 1 << 13  # Bits of GenPart_statusFlags.
_LEPTON_MIN_PT = 5.0  # In GeV. A softer lepton is little of any stored jet.
_JET_RADIUS = 0.4  # That of NanoAOD's anti-kT jets.


def event_branches(path: FilePath) -> set[str]:
    """The branches of a ROOT file's tree of events, and none for any other file."""
    file = Path(path).expanduser()
    with reading(file):
        if not file.is_file() or format_to_read(file) != "root":
            return set()
        with open_root(file) as content:
            return set(_branch_keys(content[_TREE])) if _TREE in tree_names(content) else set()


def read_nanoaod(path: FilePath | Sequence[FilePath], *, unmatched: bool = False, lazy: bool = False) -> xr.Dataset:
    """Read simulated CMS NanoAOD as a table with a row for each jet. No cut is applied.

    Parameters
    ----------
    path : path or sequence of paths
        The files. A path may be a pattern such as ``"qcd/*.root"``, which takes `part2` before `part10`.
    unmatched : bool, default False
        Whether to keep the generated jets that were lost, with NaN in the reconstructed columns, and the fakes,
        with NaN in the generated columns. Otherwise each row is a matched pair.
    lazy : bool, default False
        Whether the columns are dask arrays. Only the matching is then read at once, to count the rows.

    Returns
    -------
    xarray.Dataset
        The columns are `pt_gen`, `eta_gen`, `pt_reco`, `response` and `event` (the entry's number, counted on
        through the files). Where every file has the branches, there are also `weight`, `flavour`, `npv`, `mu`,
        `pt_raw`, `dr`, `near_lepton`, `eta_reco`, `area`, `rho` and `cut`, which is the least `pt_raw` at which
        the jet would have been stored. It is left out if some jet is below NanoAOD's usual 15 GeV. The attributes
        count the reconstructed jets without a partner: `jets_unmatched` have no generated jet, and
        `jets_match_not_stored` have one too soft to be in the file.
    """
    batches: list[_Batch] = []
    offered, events = [], 0
    for file in map(Path.absolute, matching_files(path)):
        entries, columns = _inspect(file)
        for start in range(0, max(entries, 1), _EVENTS_AT_ONCE):
            batches.append(_Batch(file, start, min(start + _EVENTS_AT_ONCE, entries), events + start, unmatched))
        offered.append(columns)
        events += entries
    if len({"weight" in columns for columns in offered}) > 1:
        raise InputError("only some of the files have genWeight, so their jets cannot be mixed; read them apart")
    names = [name for name in _BRANCHES if all(name in columns for columns in offered)]
    with track_dask("counting jets"):
        tasks = [dask.delayed(batch.count)() for batch in batches]
        counts = np.array(dask.compute(*tasks, scheduler=None if lazy else "sync"))
    _, no_match, not_stored, below_cut = counts.sum(axis=0).tolist()
    names = [name for name in names if name != "cut" or not below_cut]
    # The generated particles are slow to read, so of lazy columns only the one that needs them pays.
    others = [name for name in names if name != "near_lepton"]
    jets: dict[str, Any] = {}
    for group in [others, ["near_lepton"]] if lazy and others != names else [names]:
        pieces = [(partial(batch.read, group), rows) for batch, rows in zip(batches, counts[:, 0].tolist())]
        jets |= joined_pieces(pieces, {name: _dtype(name, unmatched) for name in group}, lazy)
    table = row_dataset({name: jets[name] for name in names}, _ATTRS)
    return table.assign_attrs(events=events, jets_unmatched=no_match, jets_match_not_stored=not_stored)


def _inspect(file: Path) -> tuple[int, list[str]]:
    """The number of events in a file, and the columns that it offers."""
    with reading(file):
        if format_to_read(file) != "root":
            raise InputError(f"it is not a ROOT file, so it lacks {', '.join(_NEEDED)}; open it with read_table")
        with open_root(file) as content:
            if _TREE not in tree_names(content):
                raise InputError(
                    f"it has no tree {_TREE!r} with the branches {', '.join(_NEEDED)}, so it is not NanoAOD; "
                    "open it with read_table"
                )
            present, entries = set(_branch_keys(content[_TREE])), int(content[_TREE].num_entries)
        if absent := [name for name in _NEEDED if name not in present]:
            raise InputError(f"it lacks the branches {', '.join(absent)}; give simulated NanoAOD, with generated jets")
    return entries, [name for name, branches in _BRANCHES.items() if present.issuperset(branches)]


def _dtype(column: str, unmatched: bool) -> type:
    """Whole numbers stay whole, unless a fake would need a NaN among them."""
    return np.int64 if column in ("event", "npv") or (column in ("flavour", "near_lepton") and not unmatched) else float


@dataclass(frozen=True)
class _Batch:
    """The events from `start` to `stop` of a file, the first of which gets the number `first_event`."""

    file: Path
    start: int
    stop: int
    first_event: int
    unmatched: bool

    def count(self) -> tuple[int, int, int, int]:
        """The rows, and the jets that have no generated jet, have one that is not stored, or are below the cut."""
        arrays = self._arrays([*_MATCHING, "Jet_pt"])
        (event, reco, gen), index = _pair_up(arrays, self.unmatched), _flat(arrays["Jet_genJetIdx"])
        no_match = int(np.sum(index < 0))
        not_stored = len(index) - no_match - int(np.sum((reco >= 0) & (gen >= 0)))
        return len(event), no_match, not_stored, int(np.sum(_flat(arrays["Jet_pt"]) < _STORAGE_CUT))

    def read(self, columns: Collection[str]) -> dict[str, Array]:
        arrays = self._arrays({*_MATCHING, *(branch for name in columns for branch in _BRANCHES[name])})
        event, reco, gen = _pair_up(arrays, self.unmatched)

        def of_rows(branch: str) -> Array:
            place = {"Jet": reco, "GenJet": gen}.get(branch.partition("_")[0], event)
            return np.append(_flat(arrays[branch]).astype(float), np.nan)[place]

        def column(name: str) -> Array:
            values = [of_rows(branch) for branch in _BRANCHES[name] if branch not in _PARTICLES]
            match name:
                case "response":
                    return values[0] / values[1]
                case "pt_raw":
                    return values[0] * (1 - values[1])
                case "cut":
                    return _STORAGE_CUT * (1 - values[0])
                case "dr":
                    return _distance(values[0] - values[1], values[2] - values[3])
                case "near_lepton":
                    return np.where(gen >= 0, _near_lepton(arrays, event, *values), np.nan)
                case "event":
                    return self.first_event + event
            return values[0]

        return {name: column(name).astype(_dtype(name, self.unmatched), copy=False) for name in columns}

    def _arrays(self, branches: Collection[str]) -> dict[str, Any]:
        with reading(self.file), open_root(self.file) as content:
            tree = content[_TREE]
            keys = _branch_keys(tree)
            return {name: tree[keys[name]].array(entry_start=self.start, entry_stop=self.stop) for name in branches}


def _branch_keys(tree: Any) -> dict[str, str]:
    """The key of each branch, by its name in today's trees. An RNTuple has Jet_pt as the field pt of a collection."""
    keys = {key.replace("._0.", ".").replace(".", "_"): key for key in tree.keys()}  # noqa: SIM118 (it is no dict)
    return {_RHO: keys[_OLD_RHO]} | keys if _OLD_RHO in keys else keys


def _flat(values: Any) -> Array:
    import awkward as ak

    return np.asarray(ak.to_numpy(ak.ravel(values)))


def _pair_up(arrays: Mapping[str, Any], unmatched: bool) -> tuple[Array, Array, Array]:
    """Each row's event, and its places among the flattened reconstructed and generated jets, with -1 for none."""
    import awkward as ak

    recos, gens = (_flat(ak.num(arrays[branch])) for branch in _MATCHING)
    event = np.repeat(np.arange(len(recos)), recos)
    index = _flat(arrays["Jet_genJetIdx"]).astype(np.int64)
    # The match was made before soft generated jets were dropped, so it may point past those stored.
    gen = np.where((index >= 0) & (index < gens[event]), (np.cumsum(gens) - gens)[event] + index, -1)
    rows = np.array([event, np.arange(len(event)), gen])
    if unmatched:
        lost = np.setdiff1d(np.arange(gens.sum()), gen)
        rows = np.hstack([rows, [np.repeat(np.arange(len(gens)), gens)[lost], np.full(len(lost), -1), lost]])
    event, reco, gen = rows[:, np.argsort(rows[0], kind="stable") if unmatched else gen >= 0]
    return event, reco, gen


def _distance(eta_gap: Any, phi_gap: Any) -> Any:
    return np.hypot(eta_gap, (phi_gap + np.pi) % (2 * np.pi) - np.pi)


def _near_lepton(arrays: Mapping[str, Any], event: Array, eta: Array, phi: Array) -> Array:
    """Whether each generated jet holds a prompt charged lepton, so that its response is not a hadronic jet's."""
    import awkward as ak

    kind = abs(arrays["GenPart_pdgId"])
    lepton = (
        ((kind == 11) | (kind == 13) | (kind == 15))
        & (arrays["GenPart_statusFlags"] & _PROMPT_LAST_COPY == _PROMPT_LAST_COPY)
        & (arrays["GenPart_pt"] > _LEPTON_MIN_PT)
    )
    distance = _distance(arrays["GenPart_eta"][lepton][event] - eta, arrays["GenPart_phi"][lepton][event] - phi)
    return _flat(ak.any(distance < _JET_RADIUS, axis=1))
