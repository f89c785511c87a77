"""Matched pairs of reconstructed and generated jets, from CMS NanoAOD simulation."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from copulorpe.errors import InputError
from copulorpe.execution.progress import track
from copulorpe.io.datasets import row_dataset
from copulorpe.io.failures import reading
from copulorpe.io.formats import format_to_read
from copulorpe.io.root import open_root, tree_names

_TREE = "Events"
_EVENTS_AT_ONCE = 50_000
_NEEDED = ("Jet_pt", "Jet_genJetIdx", "GenJet_pt", "GenJet_eta")
_DIRECTIONS = ("Jet_eta", "Jet_phi", "GenJet_phi")
_PARTICLES = ("GenPart_pt", "GenPart_eta", "GenPart_phi", "GenPart_pdgId", "GenPart_statusFlags", "GenJet_phi")
_COPIED = {"weight": "genWeight", "flavour": "GenJet_partonFlavour", "npv": "PV_npvs", "mu": "Pileup_nTrueInt"}
_UNITS = dict.fromkeys(("pt_gen", "pt_reco", "pt_raw"), "GeV")

_PROMPT_LAST_COPY = 1 << 0 | 1 << 13  # Bits of GenPart_statusFlags.
_LEPTON_MIN_PT = 5.0
_JET_RADIUS = 0.4


def is_nanoaod(path: str | os.PathLike[str]) -> bool:
    """Whether this is a ROOT file with NanoAOD's jets. A ROOT file that cannot be opened raises `InputError`."""
    file = Path(path).expanduser()
    with reading(file):
        if not file.is_file() or format_to_read(file) != "root":
            return False
        with open_root(file) as content:
            names = set(content[_TREE].keys()) if _TREE in tree_names(content) else set()
    return "Jet_pt" in names and bool(names & {"nJet", "Jet_genJetIdx"})


def read_nanoaod(path: str | os.PathLike[str] | Sequence[str | os.PathLike[str]]) -> xr.Dataset:
    """Read one or more NanoAOD files as a Dataset with a row for each jet that is matched to a generated jet.

    The columns are `pt_gen`, `eta_gen`, `pt_reco`, `response` and `event` (the entry's number, counted on through
    the files) and, where every file has the branches, `weight`, `flavour`, `npv`, `mu`, `pt_raw`, `dr` and
    `near_lepton`. No cut is applied. The attributes count the jets that were left out: `jets_unmatched` have no
    generated jet, and `jets_match_not_stored` have one too soft to be in the file.
    """
    files = [Path(one).expanduser() for one in ([path] if isinstance(path, str | os.PathLike) else path)]
    if not files:
        raise InputError("no file was given; give the path of a NanoAOD file")
    parts: list[dict[str, Any]] = []
    events = jets = unmatched = 0
    for file in files:
        with reading(file):
            if format_to_read(file) != "root":
                raise InputError("it is not a ROOT file; open other tables with read_table")
            with open_root(file) as content:
                tree, names = _events_tree(content)
                for start in track(range(0, max(tree.num_entries, 1), _EVENTS_AT_ONCE), f"reading {file.name}"):
                    stop = min(start + _EVENTS_AT_ONCE, tree.num_entries)
                    batch = {name: tree[name].array(entry_start=start, entry_stop=stop) for name in names}
                    parts.append(_matched_jets(batch, events + start))
                    index = _flat(batch["Jet_genJetIdx"])
                    jets, unmatched = jets + len(index), unmatched + int((index < 0).sum())
                events += int(tree.num_entries)
    if len({"weight" in part for part in parts}) > 1:
        raise InputError("only some of the files have genWeight, so their jets cannot be mixed; read them apart")
    shared = [name for name in parts[0] if all(name in part for part in parts)]
    table = row_dataset({name: np.concatenate([part.pop(name) for part in parts]) for name in shared}, _UNITS)
    lost = jets - unmatched - table["event"].size
    return table.assign_attrs(events=events, jets_unmatched=unmatched, jets_match_not_stored=lost)


def _events_tree(content: Any) -> tuple[Any, list[str]]:
    if _TREE not in tree_names(content):
        raise InputError(f"it has no tree {_TREE!r}, so it is not NanoAOD; open it with read_table")
    tree = content[_TREE]
    present = set(tree.keys())
    if absent := [name for name in _NEEDED if name not in present]:
        raise InputError(f"it lacks the branches {', '.join(absent)}; give simulated NanoAOD, with generated jets")
    wanted = {*_NEEDED, *_DIRECTIONS, *_PARTICLES, *_COPIED.values(), "Jet_rawFactor"}
    return tree, sorted(wanted & present)


def _flat(jagged: Any) -> Any:
    import awkward as ak

    return ak.to_numpy(ak.flatten(jagged))


def _matched_jets(batch: Mapping[str, Any], first_event: int) -> dict[str, Any]:
    import awkward as ak

    # Signed and wide, whatever type this version of the format stores.
    index = ak.values_astype(batch["Jet_genJetIdx"], np.int64)
    # The match was made before soft generated jets were dropped, so it may point past those stored.
    matched = (index >= 0) & (index < ak.num(batch["GenJet_pt"]))
    event = np.repeat(np.arange(len(index)), ak.to_numpy(ak.sum(matched, axis=1)))

    def of_jets(name: str) -> Any:
        if name.startswith(("Jet_", "GenJet_")):
            values = _flat(batch[name][matched if name.startswith("Jet_") else index[matched]])
        else:
            values = ak.to_numpy(batch[name])[event]
        return values.astype(float if values.dtype.kind == "f" else np.int64)

    jets = {"pt_gen": of_jets("GenJet_pt"), "eta_gen": of_jets("GenJet_eta"), "pt_reco": of_jets("Jet_pt")}
    jets["response"] = jets["pt_reco"] / jets["pt_gen"]
    jets |= {column: of_jets(name) for column, name in _COPIED.items() if name in batch}
    if "Jet_rawFactor" in batch:
        jets["pt_raw"] = jets["pt_reco"] * (1 - of_jets("Jet_rawFactor"))
    if all(name in batch for name in _DIRECTIONS):
        jets["dr"] = _distance(of_jets("Jet_eta") - jets["eta_gen"], of_jets("Jet_phi") - of_jets("GenJet_phi"))
    if all(name in batch for name in _PARTICLES):
        jets["near_lepton"] = _near_lepton(batch, event, jets["eta_gen"], of_jets("GenJet_phi"))
    return jets | {"event": first_event + event}


def _distance(eta_gap: Any, phi_gap: Any) -> Any:
    return np.hypot(eta_gap, (phi_gap + np.pi) % (2 * np.pi) - np.pi)


def _near_lepton(batch: Mapping[str, Any], event: Any, eta: Any, phi: Any) -> Any:
    """1 for generated jets that hold a prompt charged lepton, whose response is not a hadronic jet's."""
    import awkward as ak

    kind = abs(batch["GenPart_pdgId"])
    lepton = (
        ((kind == 11) | (kind == 13) | (kind == 15))
        & (batch["GenPart_statusFlags"] & _PROMPT_LAST_COPY == _PROMPT_LAST_COPY)
        & (batch["GenPart_pt"] > _LEPTON_MIN_PT)
    )
    distance = _distance(batch["GenPart_eta"][lepton][event] - eta, batch["GenPart_phi"][lepton][event] - phi)
    return ak.to_numpy(ak.any(distance < _JET_RADIUS, axis=1)).astype(np.int64)
