"""Finding the rules of a table. They are looked for in its pilot, and then checked in all its rows."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from graphlib import TopologicalSorter

import numpy as np

from copulorpe.execution.rows import Block
from copulorpe.ingestion.table import Table
from copulorpe.joint.rules.bounds import Bounds, Values, to_codes, to_values
from copulorpe.joint.rules.evidence import RuleSearch
from copulorpe.joint.rules.lookup import find_lookups
from copulorpe.joint.rules.monotone import Monotone, find_monotone
from copulorpe.joint.rules.order import Order, find_orders, without_implied
from copulorpe.joint.rules.rule import Constant, Derivation, Limits, Rule, narrow_all
from copulorpe.joint.rules.rule_set import RuleSet
from copulorpe.joint.rules.sums import Sum, find_sums
from copulorpe.marginal.model import Marginal
from copulorpe.numerics.arrays import Array


def find_rules(table: Table, marginals: Mapping[str, Marginal]) -> RuleSet:
    """Only a column whose kind was "auto" is derived or put in order. A censored column is in no rule."""
    if not table.automatic:
        return RuleSet()
    values = _values(marginals, table.pilot)
    constants = []
    identifiers = []
    for j, name in enumerate(table.names):
        if table.lowest[j] == table.highest[j]:
            constants.append(Constant(name, float(to_values(marginals[name], table.lowest[[j]])[0])))
        elif table.codings[j].is_identifier and name in table.automatic:
            identifiers.append(name)
        elif j not in table.pilot.censoring and not np.isnan(values[name]).all():
            continue
        del values[name]

    search = RuleSearch(marginals, values, table.automatic)
    if len(values) > 1:
        find_lookups(search)
        find_sums(search)
        find_monotone(search)
    orders = find_orders(search) if len(values) > 1 else []
    derivations = _in_turn(search.found)
    if not table.pilot_is_whole:
        derivations, orders = _confirmed(table, marginals, derivations, orders)

    computed = [rule.target for rule in derivations if isinstance(rule, Sum | Monotone)]
    limits = [rule for name in computed if (rule := _limits(table, marginals[name]))]
    rules = RuleSet((*constants, *derivations), (*without_implied(orders), *limits), tuple(identifiers))
    return rules.among(table.names)


def free_columns(table: Table, marginals: Mapping[str, Marginal], rules: RuleSet) -> Table:
    """The table of the free columns. A gap is filled if the rules say what it holds."""
    sources = {source for rule in rules.derivations for source in rule.sources}
    if any(np.isnan(table.pilot.columns[table.names.index(name)]).any() for name in sources):
        step = partial(_solved, marginals, rules.derivations)
        table = replace(table, rows=table.rows.map(step), pilot=step(table.pilot))
    free = rules.free(table.names)
    return table if free == table.names else table.select([table.names.index(name) for name in free])


def _values(marginals: Mapping[str, Marginal], block: Block) -> Values:
    return {name: to_values(marginal, x) for (name, marginal), x in zip(marginals.items(), block.columns)}


def _in_turn(found: Mapping[str, Derivation]) -> list[Derivation]:
    """The derivations, each after those of its sources."""
    order = TopologicalSorter({target: rule.sources for target, rule in found.items()}).static_order()
    return [found[name] for name in order if name in found]


def _confirmed(
    table: Table, marginals: Mapping[str, Marginal], derivations: Sequence[Derivation], orders: Sequence[Order]
) -> tuple[list[Derivation], list[Order]]:
    """The rules that hold beyond the pilot too. A strict order may turn out to allow ties."""
    with_ties = [replace(order, margin=0.0) for order in orders]
    rules = [*derivations, *orders, *with_ties]
    if not rules:
        return [], []
    breaks = table.rows.total(partial(_count_breaks, marginals, rules), "checking rules")
    held = {rule for rule, count in zip(rules, breaks) if not count}
    kept_orders = [strict if strict in held else loose for strict, loose in zip(orders, with_ties) if loose in held]
    return [rule for rule in derivations if rule in held], kept_orders


def _count_breaks(marginals: Mapping[str, Marginal], rules: Sequence[Rule], block: Block) -> Array:
    rows = _values(marginals, block)
    return np.array([np.count_nonzero(rule.breaks(rows)) for rule in rules])


def _limits(table: Table, marginal: Marginal) -> Limits | None:
    """A derived column keeps its declared support, and an amount that was never negative stays so."""
    low, high = to_values(marginal, np.array(marginal.support))
    is_date = marginal.kind == "time" and not marginal.coding.dtype.startswith("timedelta")
    if not is_date and table.lowest[table.names.index(marginal.name)] >= 0:
        low = max(low, 0.0)
    if marginal.coding.has_labels and not marginal.coding.is_flag:
        return None
    return Limits(marginal.name, float(low), float(high)) if np.isfinite([low, high]).any() else None


def _solved(marginals: Mapping[str, Marginal], derivations: Sequence[Derivation], block: Block) -> Block:
    bounds = Bounds.of(marginals, _values(marginals, block), len(block))
    narrow_all(derivations, bounds)
    solved = [to_codes(marginal, bounds.value(name)) for name, marginal in marginals.items()]
    return replace(block, columns=[np.where(np.isnan(x), own, x) for x, own in zip(block.columns, solved)])
