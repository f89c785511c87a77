"""Rows that are boxes, as atoms and coarsely rounded values make them: what a fitted copula gives each one."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from copulorpe.copula.model import Copula
from copulorpe.execution.rows import Block
from copulorpe.numerics.arrays import Array
from copulorpe.smoothing.binning import Histogram, bin_rows

# A column's boxes count as points if their mean width is below this.
_NARROW = 0.03


def mean_widths(block: Block) -> list[float]:
    return [float(np.mean(span.high - span.low)) for span in block.columns]


def mean_density(copula: Copula, widths: Sequence[float], block: Block) -> Array:
    """The mean density over each row's box, by a Gauss rule of about 30 points in all."""
    wide = sum(width > _NARROW for width in widths)
    counts = [min(6, round(30 ** (1 / wide))) if width > _NARROW else 1 for width in widths]
    total = np.zeros(len(block))
    for rule in itertools.product(*(zip(*np.polynomial.legendre.leggauss(count)) for count in counts)):
        u = [s.low + (s.high - s.low) * (1 + node) / 2 for s, (node, _) in zip(block.columns, rule)]
        total += math.prod(weight / 2 for _, weight in rule) * np.exp(copula.log_density_inside(u))
    return total


def bin_against(copula: Copula, widths: Sequence[float], edges: Array, block: Block) -> Histogram:
    """Times the copula's density in each cell, this spreads each row over its box as the copula would."""
    weights, density = 1.0 if block.weights is None else block.weights, mean_density(copula, widths, block)
    squares = weights**2 if block.squares is None else block.squares
    return bin_rows(block.columns, [edges] * copula.dimension, weights / density, squares / density)
