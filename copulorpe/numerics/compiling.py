"""Compiling a `pointwise` formula into a loop. This is the only module that knows of Numba.

A loop is kept on disk under a name that hashes its formula, all the functions that this calls and the constants that
they read. So no change to any of them can leave old code running.
"""

import hashlib
import types
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

Function = Callable[..., Any]

# Other threads may run meanwhile, division by zero is as in NumPy, and arrays are passed with no count of references.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False}


def compile_loop(
    formula: Function, substitutes: Mapping[Function, Function], results: tuple[Any, ...], arguments: tuple[Any, ...]
) -> Function:
    """A function ``loop(results, arguments)`` for arrays of these types, which fills the results point by point.

    `substitutes` maps functions that the formula calls to those that stand for them in compiled code.
    """
    # Only the main thread receives Ctrl-C. The compiler would swallow it, or turn it into another error.
    worker = ThreadPoolExecutor(1)
    try:
        return worker.submit(_compile, formula, substitutes, results, arguments).result()
    finally:
        worker.shutdown(wait=False)


def _compile(
    formula: Function, substitutes: Mapping[Function, Function], results: tuple[Any, ...], arguments: tuple[Any, ...]
) -> Function:
    import numba

    signature = numba.void(numba.typeof(results), _read_only_type(arguments))
    template = _fill_one if len(results) == 1 else _fill_two
    loop = _with_globals(template, {"_formula": _translated(formula, substitutes)})
    digest = hashlib.sha256(repr([fingerprint(formula, substitutes), str(signature)]).encode()).hexdigest()
    loop.__qualname__ = f"{formula.__name__}_{digest[:16]}"
    try:
        return numba.njit(signature, cache=True, **_OPTIONS)(loop)
    except (RuntimeError, OSError):  # There is nowhere to keep it.
        return numba.njit(signature, **_OPTIONS)(loop)


def _read_only_type(value: Any) -> Any:
    """Numba's type of an argument. Writeable arrays convert to read-only ones, so that one loop serves both."""
    import numba

    if isinstance(value, tuple):
        return numba.types.Tuple([_read_only_type(part) for part in value])
    kind = numba.typeof(value)
    return kind.copy(readonly=True) if isinstance(value, np.ndarray) else kind


def _formula(i: int, *arguments: Any) -> Any:
    """The place in the two loops below that each formula takes."""
    raise NotImplementedError


def _fill_one(results: tuple[Any, ...], arguments: tuple[Any, ...]) -> None:
    for i in range(len(results[0])):
        results[0][i] = _formula(i, *arguments)


def _fill_two(results: tuple[Any, ...], arguments: tuple[Any, ...]) -> None:
    for i in range(len(results[0])):
        results[0][i], results[1][i] = _formula(i, *arguments)


def fingerprint(function: Function, substitutes: Mapping[Function, Function]) -> list[Any]:
    """All that decides what a function computes: its code, the constants that it reads, and the same of its callees."""
    function = substitutes.get(function, function)
    code = function.__code__
    parts: list[Any] = [code.co_code, code.co_consts, code.co_names, function.__defaults__]
    for value in _globals_read(function).values():
        if isinstance(value, types.FunctionType):
            parts.append(fingerprint(value, substitutes))
        elif isinstance(value, np.ndarray):
            parts.append(value.tolist())
        elif not isinstance(value, types.ModuleType):
            parts.append(value)
    return parts


def _translated(function: Function, substitutes: Mapping[Function, Function]) -> Function:
    """The function for Numba, with each plain function that it calls translated likewise."""
    import numba

    function = substitutes.get(function, function)
    callees = {
        name: _translated(value, substitutes)
        for name, value in _globals_read(function).items()
        if isinstance(value, types.FunctionType)
    }
    inner: dict[str, Any] = {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(**_OPTIONS, **inner)(_with_globals(function, callees))


def _globals_read(function: Function) -> dict[str, Any]:
    return {name: function.__globals__[name] for name in function.__code__.co_names if name in function.__globals__}


def _with_globals(function: Function, changes: dict[str, Any]) -> Function:
    """A copy of the function that sees other values for some global names."""
    return types.FunctionType(function.__code__, function.__globals__ | changes, argdefs=function.__defaults__)
