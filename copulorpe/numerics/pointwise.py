"""Formulas that are applied to many points, one point at a time. Each is written once, and runs in two ways.

At first it runs in NumPy, on blocks of points. Once there is enough work to pay for starting Numba, the same source
runs as one compiled loop. Both ways do the same arithmetic in the same order, so no result depends on which ran.

A formula's first argument `i` picks its points: it is a slice in NumPy, and an integer in the loop. A formula may use
indexing, arithmetic, comparisons, `np.minimum`, `np.maximum`, `np.abs`, `np.sqrt`, `where`, `clip`, loops whose
length is the same for all points, and plain functions that keep to these rules. It must not use `np.exp` or `np.log`,
whose last digit differs between the two ways, nor `+=` on an argument, which would change the caller's array.
Its other arguments are numbers, arrays or tuples of arrays. A loop over a tuple is unrolled, and so is the quickest.

>>> @pointwise(float)
... def rise(i, heights, cells):
...     return heights[cells[i] + 1] - heights[cells[i]]
>>> rise(3, np.array([10.0, 20.0, 50.0]), np.array([0, 1, 0]))
array([10., 30., 10.])
"""

import functools
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from copulorpe.numerics.compiling import compile_loop

# The points of one NumPy block, whose intermediate arrays then stay in the processor's cache.
_BLOCK_POINTS = 1 << 14


@dataclass
class Switch:
    """When formulas change from NumPy to compiled loops. Starting Numba takes about half a second.

    Attributes
    ----------
    large_call : float
        A call with this many points is a sign of a large table, and switches at once.
    patience : float
        The seconds of processor time that all formulas together may spend in NumPy.
    spent : float
        The seconds that they have spent so far.
    is_on : bool
        Whether the change has been made. It lasts as long as the process.
    """

    large_call: float = 50_000
    patience: float = 1.0
    spent: float = 0.0
    is_on: bool = False


SWITCH = Switch()


def where(condition: Any, if_true: Any, if_false: Any) -> Any:
    """`numpy.where`, for use in formulas. A condition that is the same for all points costs no copy."""
    if isinstance(condition, bool):
        return if_true if condition else if_false
    return np.where(condition, if_true, if_false)


def _where_of_one(condition: bool, if_true: Any, if_false: Any) -> Any:
    return if_true if condition else if_false


def clip(x: Any, low: float, high: float) -> Any:
    """`numpy.clip`, for use in formulas. In NumPy it is several times as fast as a maximum and a minimum."""
    return x.clip(low, high)


def _clip_of_one(x: float, low: float, high: float) -> float:
    raised = low if x < low else x
    return high if raised > high else raised


_FOR_ONE_POINT: dict[Callable[..., Any], Callable[..., Any]] = {where: _where_of_one, clip: _clip_of_one}


class Formula:
    """A function of one point, made by `pointwise`. Call it with the number of points in the place of `i`."""

    def __init__(self, function: Callable[..., Any], result_types: tuple[type, ...], points_are_rows: bool) -> None:
        functools.update_wrapper(self, function)
        self.function = function
        self.result_types = result_types
        self.points_are_rows = points_are_rows
        self._loops: dict[tuple[Any, ...], Callable[..., None]] = {}

    def __call__(self, count: int, *arguments: Any) -> Any:
        if (self.points_are_rows and count >= SWITCH.large_call) or SWITCH.spent > SWITCH.patience:
            SWITCH.is_on = True
        results = self.compiled(count, *arguments) if SWITCH.is_on else self.in_numpy(count, *arguments)
        return results if len(results) > 1 else results[0]

    def in_numpy(self, count: int, *arguments: Any) -> tuple[NDArray[Any], ...]:
        began = time.thread_time()
        results = self._empty_results(count)
        # Both branches of a `where` are computed, and the one that is not chosen may well divide by zero.
        with np.errstate(all="ignore"):
            for first in range(0, count, _BLOCK_POINTS):
                block = slice(first, first + _BLOCK_POINTS)
                found = self.function(block, *arguments)
                for result, values in zip(results, found if len(results) > 1 else [found]):
                    result[block] = values
        SWITCH.spent += time.thread_time() - began
        return results

    def compiled(self, count: int, *arguments: Any) -> tuple[NDArray[Any], ...]:
        results = self._empty_results(count)
        arguments = _contiguous(arguments)
        types = _type_of(arguments)
        if types not in self._loops:
            self._loops[types] = compile_loop(self.function, _FOR_ONE_POINT, results, arguments)
        self._loops[types](results, arguments)
        return results

    def _empty_results(self, count: int) -> tuple[NDArray[Any], ...]:
        return tuple(np.empty(count, kind) for kind in self.result_types)

    def __reduce__(self) -> str:
        return self.function.__qualname__


def _contiguous(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_contiguous, value))
    return np.ascontiguousarray(value) if isinstance(value, np.ndarray) else value


def _type_of(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_type_of, value))
    return (value.dtype, value.ndim) if isinstance(value, np.ndarray) else type(value)


def pointwise(*result_types: type, points_are_rows: bool = True) -> Callable[[Callable[..., Any]], Formula]:
    """Decorate a formula that returns one or two numbers for each point, of these types.

    Unless its points are rows of a table, a large call of it is no sign of a large table.
    """
    return functools.partial(Formula, result_types=result_types, points_are_rows=points_are_rows)
