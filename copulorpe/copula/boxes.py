"""Rows that are boxes, as atoms and coarsely rounded values make them: what a fitted copula gives each one."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from copulorpe.base.arrays import Array
from copulorpe.base.rows import Block
from copulorpe.copula.model import Copula
from copulorpe.smoothing.binning import Histogram, bin_rows

# A column's boxes count as points if their mean width is below this.
_NARROW = 0.03


def mean_widths(block: Block) -> list[float]:
    return [float(np.mean(high - low)) for low, high in block.columns]


def mean_density(copula: Copula, widths: Sequence[float], block: Block) -> Array:
    """The mean density over each row's box, by a Gauss rule of about 30 points in all."""
    wide = sum(width > _NARROW for width in widths)
    counts = [min(6, round(30 ** (1 / wide))) if width > _NARROW else 1 for width in widths]
    total = np.zeros(len(block.columns[0][0]))
    for rule in itertools.product(*(zip(*np.polynomial.legendre.leggauss(count)) for count in counts)):
        u = [low + (high - low) * (1 + node) / 2 for (low, high), (node, _) in zip(block.columns, rule)]
        total += math.prod(weight / 2 for _, weight in rule) * np.exp(copula._log_density(u))
    return total


def bin_against(copula: Copula, widths: Sequence[float], edges: Array, block: Block) -> Histogram:
    """Times the copula's density in each cell, this spreads each row over its box as the copula would."""
    weights, density = 1.0 if block.weights is None else block.weights, mean_density(copula, widths, block)
    return bin_rows(block.columns, [edges] * copula.dimension, weights / density, weights**2 / density)
