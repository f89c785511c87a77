"""A column that is looked up from a label: a product's price, or a town's region."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from copulorpe.joint.rules.bounds import Bounds, Values
from copulorpe.joint.rules.evidence import SETTINGS, RuleSearch
from copulorpe.joint.rules.rule import SINGLE_PRECISION, Derivation, differs
from copulorpe.marginal.model import Marginal
from copulorpe.numerics.arrays import Array
from copulorpe.storage.records import stored


@stored("lookup_rule")
@dataclass(frozen=True, eq=False)
class LookUp(Derivation):
    """The target has one of the `entries` for each of the source's `keys`, which rise."""

    target: str
    source: str
    keys: Array
    entries: Array

    @property
    def sources(self) -> tuple[str, ...]:  # type: ignore[override]
        return (self.source,)

    def value(self, rows: Values) -> Array:
        x = rows[self.source]
        place = np.searchsorted(self.keys[:-1], x)
        return np.where(self.keys[place] == x, self.entries[place], np.nan)

    def breaks(self, rows: Values) -> Array:
        return differs(rows[self.target], self.value(rows))

    def allowed(self, bounds: Bounds) -> Array:
        """Which keys agree with the bounds on both columns, of shape (rows, keys)."""
        slack = np.where(self.entries % 1 == 0, 0, SINGLE_PRECISION * np.abs(self.entries))
        is_high_enough = self.entries + slack >= bounds.low[self.target][:, None]
        is_low_enough = self.entries - slack <= bounds.high[self.target][:, None]
        is_inside = (bounds.low[self.source][:, None] <= self.keys) & (self.keys <= bounds.high[self.source][:, None])
        return is_high_enough & is_low_enough & is_inside

    def narrow(self, bounds: Bounds) -> None:
        super().narrow(bounds)
        is_open = bounds.is_known(self.target) & ~bounds.is_known(self.source)
        if is_open.any():
            allowed = self.allowed(bounds.take(is_open))
            only_key = np.full(len(bounds), np.nan)
            only_key[is_open] = np.where(allowed.sum(axis=1) == 1, self.keys[allowed.argmax(axis=1)], np.nan)
            bounds.fix(self.source, only_key)

    def is_solved(self, bounds: Bounds) -> Array:
        return bounds.is_known(self.source)

    def describe(self, marginals: Mapping[str, Marginal]) -> str:
        return f"{self.target} is looked up from {self.source}"


def find_lookups(search: RuleSearch) -> None:
    """Labels are tried as sources before whole numbers, and those with many values before those with few."""

    def precedence(name: str) -> tuple[bool, int, int]:
        marginal = search.marginals[name]
        return not marginal.coding.has_labels, -len(marginal.atom_places), search.gaps(name)

    sources = [name for name in search.values if _has_keys(search.marginals[name])]
    targets = list(search.values)
    glance = np.array([search.glance(name) for name in targets])
    for source in sorted(sources, key=precedence):
        order = np.argsort(search.glance(source))
        same_key = np.diff(search.glance(source)[order]) == 0
        changes = np.abs(np.diff(glance[:, order], axis=1)[:, same_key]) > 0
        for k in np.flatnonzero(~changes.any(axis=1)):
            target = targets[k]
            if search.may_derive(target, (source,)) and (rule := _lookup(search, target, source)):
                search.found[target] = rule


def _has_keys(marginal: Marginal) -> bool:
    """Whether a column is drawn only at values that were seen, and these may be names."""
    is_all_atoms = marginal.unseen > 0 or marginal.atom_shares.sum() > 1 - 1e-6
    return marginal.coding.has_labels or (marginal.kind == "integer" and is_all_atoms)


def _lookup(search: RuleSearch, target: str, source: str) -> LookUp | None:
    x, y = search.pair(source, target)
    seen_keys, firsts, which = np.unique(x, return_index=True, return_inverse=True)
    if (y != y[firsts][which]).any() or len(x) - len(firsts) < SETTINGS.least_repeats * len(x):
        return None
    # Were the columns independent, each row after its label's first would agree only with the share of its value.
    values, own_value, counts = np.unique(y, return_inverse=True, return_counts=True)
    surprise = -np.log(counts[own_value] / len(y))
    if surprise.sum() - surprise[firsts].sum() < search.least_nats:
        return None

    every_x = search.values[source][~np.isnan(search.values[source])]
    if np.mean(~np.isin(every_x, seen_keys)) > SETTINGS.most_unfilled:
        return None
    keys = np.unique(every_x)
    entries = np.full(len(keys), values[counts.argmax()])
    entries[np.searchsorted(keys, seen_keys)] = y[firsts]
    return LookUp(target, source, keys, entries)
