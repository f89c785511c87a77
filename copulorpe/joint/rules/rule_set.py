"""All the rules of one model."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from copulorpe.joint.rules.bounds import Values, as_recorded
from copulorpe.joint.rules.rule import Derivation, Limits, Rule
from copulorpe.marginal.model import Marginal
from copulorpe.numerics.arrays import Array
from copulorpe.storage.records import stored

_RULES_SHOWN = 20


@stored("rule_set")
@dataclass(frozen=True, eq=False)
class RuleSet:
    """What a model knows beyond its marginals and its copula.

    Attributes
    ----------
    derivations : tuple
        The derived columns. Each comes after those that it follows from.
    restrictions : tuple
        The orders, and the limits of derived columns.
    identifiers : tuple of str
        The columns of names or codes, which are independent of all others.
    kept_share : float
        The probability that a draw of the free columns keeps every rule.
    structure : str
        The structure that was asked of the copula.
    """

    derivations: tuple[Derivation, ...] = ()
    restrictions: tuple[Rule, ...] = ()
    identifiers: tuple[str, ...] = ()
    kept_share: float = 1.0
    structure: str = "auto"

    def __bool__(self) -> bool:
        return bool(self.derivations or self.restrictions or self.identifiers)

    @property
    def rules(self) -> tuple[Rule, ...]:
        return (*self.derivations, *self.restrictions)

    @property
    def derived(self) -> dict[str, tuple[str, ...]]:
        return {rule.target: rule.sources for rule in self.derivations}

    @property
    def loose(self) -> set[str]:
        """The columns that depend on no other: constants and identifiers."""
        return {*self.identifiers, *(rule.target for rule in self.derivations if not rule.sources)}

    def free(self, names: Sequence[str]) -> tuple[str, ...]:
        """Those of the columns that the copula joins."""
        others = {*self.derived, *self.identifiers}
        return tuple(name for name in names if name not in others)

    def among(self, names: Collection[str]) -> "RuleSet":
        """The rules that need only these columns. A copula needs a column, so one is freed if none is free."""
        derivations = tuple(rule for rule in self.derivations if set(rule.columns) <= set(names))
        identifiers = tuple(name for name in self.identifiers if name in names)
        if len(derivations) + len(identifiers) == len(names):
            if identifiers:
                identifiers = identifiers[1:]
            else:
                derivations = derivations[1:]
        targets = {rule.target for rule in derivations}

        def applies(rule: Rule) -> bool:
            return rule.column in targets if isinstance(rule, Limits) else set(rule.columns) <= set(names)

        restrictions = tuple(filter(applies, self.restrictions))
        return replace(self, derivations=derivations, restrictions=restrictions, identifiers=identifiers)

    def rebuilt(self, marginals: Mapping[str, Marginal], free: Values) -> Values:
        """The values of the free columns, and those of the derived ones that follow from them."""
        rows = dict(free)
        shape = np.shape(next(iter(free.values())))
        for rule in self.derivations:
            rows[rule.target] = np.full(shape, np.nan)
            rows[rule.target] = as_recorded(marginals[rule.target], rule.value(rows))
        return rows

    def are_kept(self, rows: Values) -> Array:
        """Which whole rows have a value in every derived column, and break no rule."""
        is_kept = np.ones(np.shape(next(iter(rows.values()))), bool)
        for derivation in self.derivations:
            is_kept &= np.isfinite(rows[derivation.target])
        for rule in self.rules:
            is_kept &= ~rule.breaks(rows)
        return is_kept

    def describe(self, marginals: Mapping[str, Marginal]) -> list[str]:
        """The rules in words, less those that go without saying: limits, and a total's order with its own parts."""
        together = [set(rule.columns) for rule in self.derivations]
        orders = [rule for rule in self.restrictions if not isinstance(rule, Limits)]
        orders = [rule for rule in orders if not any(set(rule.columns) <= columns for columns in together)]
        lines = [rule.describe(marginals) for rule in (*self.derivations, *orders)]
        lines += [f"{name} is an identifier, independent of the rest" for name in self.identifiers]
        if len(lines) > _RULES_SHOWN:
            lines[_RULES_SHOWN:] = [f"and {len(lines) - _RULES_SHOWN} more"]
        if self.kept_share < 0.95:
            lines.append(f"{1 - self.kept_share:.0%} of draws break a rule and are redrawn, which shifts their margins")
        return lines
