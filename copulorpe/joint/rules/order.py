"""A column that is never below another: a stay's end and its start."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from copulorpe.joint.rules.bounds import Bounds, Values, step_of
from copulorpe.joint.rules.evidence import RuleSearch
from copulorpe.joint.rules.rule import Rule
from copulorpe.marginal.model import Marginal
from copulorpe.numerics.arrays import Array
from copulorpe.storage.records import stored


@stored("order_rule")
@dataclass(frozen=True)
class Order(Rule):
    """`upper` is at least `lower` + `margin`. The margin is half a step if they are never equal, and else 0."""

    lower: str
    upper: str
    margin: float = 0.0

    @property
    def columns(self) -> tuple[str, ...]:
        return (self.lower, self.upper)

    def breaks(self, rows: Values) -> Array:
        return rows[self.upper] < rows[self.lower] + self.margin

    def narrow(self, bounds: Bounds) -> None:
        bounds.narrow(self.upper, bounds.low[self.lower] + self.margin, np.array(np.inf))
        bounds.narrow(self.lower, np.array(-np.inf), bounds.high[self.upper] - self.margin)

    def describe(self, marginals: Mapping[str, Marginal]) -> str:
        return f"{self.lower} {'<' if self.margin else '<='} {self.upper}"


def find_orders(search: RuleSearch) -> list[Order]:
    """The orders that many rows would have broken, had the two columns been independent."""
    names = [name for name in search.values if name in search.derivable and _scale(search.marginals[name])]
    glance = np.array([search.glance(name) for name in names])
    orders = []
    for lower, x in zip(names, glance):
        for k in np.flatnonzero(~(glance < x).any(axis=1)):
            upper = names[k]
            is_comparable = _scale(search.marginals[lower]) == _scale(search.marginals[upper])
            # Two functions of one column are in order already.
            is_implied = len(search.roots(lower) | search.roots(upper)) == 1
            if is_comparable and not is_implied and (order := _order(search, lower, upper)):
                orders.append(order)
    return orders


def _scale(marginal: Marginal) -> tuple[str, ...]:
    """What two columns must share to be compared. It is empty for one that cannot be."""
    if marginal.coding.has_labels or marginal.periodic:
        return ()
    if marginal.kind == "time":
        return ("duration",) if marginal.coding.dtype.startswith("timedelta") else ("date",)
    return ("number", marginal.units)


def _order(search: RuleSearch, lower: str, upper: str) -> Order | None:
    x, y = search.pair(lower, upper)
    if not len(x) or (y < x).any() or (y == x).all():
        return None
    steps = [step for name in (lower, upper) if (step := step_of(search.marginals[name]))]
    margin = min(min(steps, default=0.0), float((y - x).min())) / 2
    # The chance that independent columns keep the order in every row is about exp(-expected).
    expected = np.searchsorted(np.sort(y), x + margin).sum() / len(x)
    return Order(lower, upper, margin) if expected >= search.least_nats else None


def without_implied(orders: Sequence[Order]) -> list[Order]:
    """The transitive reduction: a < c goes without saying, given a < b and b < c."""
    margins: dict[str, dict[str, float]] = {}
    for order in orders:
        margins.setdefault(order.lower, {})[order.upper] = order.margin

    def is_implied(order: Order) -> bool:
        for middle, first_margin in margins[order.lower].items():
            second_margin = margins.get(middle, {}).get(order.upper)
            if second_margin is not None and (first_margin + second_margin > 0 or not order.margin):
                return True
        return False

    return [order for order in orders if not is_implied(order)]
