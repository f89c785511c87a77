"""A copula that has derived columns too, fitted to a model's own draws. It keeps the rules only roughly."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from copulorpe.copula import fitting as copulas
from copulorpe.copula.model import Copula
from copulorpe.errors import InputError, quietly
from copulorpe.execution.rows import Block
from copulorpe.ingestion.table import open_table
from copulorpe.joint.rules.rule_set import RuleSet
from copulorpe.joint.unit_map import UnitMap
from copulorpe.marginal.model import Marginal
from copulorpe.numerics.arrays import Array
from copulorpe.numerics.random import open_uniforms
from copulorpe.variables.axes import Line
from copulorpe.variables.known import Points


def copula_of_draws(marginals: Sequence[Marginal], codes: Sequence[Array], rules: RuleSet) -> Copula:
    """`codes` has a vector for each of the marginals. Constants and identifiers get axes of independent noise."""
    rng = np.random.default_rng(0)
    columns = {}
    maps: list[UnitMap | None] = []
    for marginal, x in zip(marginals, codes):
        is_noise = marginal.name in rules.loose or np.ptp(x) == 0
        columns[marginal.name] = open_uniforms(rng, len(x)) if is_noise else x
        maps.append(None if is_noise else UnitMap(marginal, None, None))
    axes = tuple(Line() if to_unit is None else to_unit.marginal.axis for to_unit in maps)

    table = open_table(columns)
    try:
        wanted = copulas.request(table.names, structure=rules.structure)
    except InputError:
        # With the derived columns there are too many for the structure that the free ones have.
        wanted = copulas.request(table.names)
    with quietly():
        return copulas.fit_on_cube(table, partial(_to_spans, maps), wanted, axes).copula


def _to_spans(maps: Sequence[UnitMap | None], block: Block) -> Block:
    return Block([Points(x) if to_unit is None else to_unit(x) for to_unit, x in zip(maps, block.columns)])
