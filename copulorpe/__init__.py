"""Multivariate density estimation by local orthogonal polynomial expansion (LOrPE).

Start with `fit`. Names are imported on first use, so that importing the package costs nothing.
"""

import importlib
from typing import Any

__version__ = "0.1.0"

_EXPORTS = {
    "errors": ["CopulorpeWarning", "InputError"],
    "execution.progress": ["show_progress"],
    "smoothing.exact": ["effective_kernel", "lorpe"],
    "smoothing.plugin": ["plugin_rule"],
    "johnson": ["Johnson", "fit_johnson"],
    "marginal.fitting": ["fit_marginal"],
    "marginal.model": ["Marginal"],
    "response": ["JetResponse", "fit_response", "simulate_jets"],
    "copula.fitting": ["fit_copula"],
    "copula.model": ["Copula"],
    "joint.fitting": ["fit"],
    "joint.model": ["JointDensity"],
    "joint.conditional": ["Conditional"],
    "joint.bands": ["copula_band", "marginal_band"],
    "marginal.adequacy": ["smooth_test"],
    "loading": ["load"],
    "io.tables": ["read_table"],
    "io.export": ["write_table"],
    "io.nanoaod": ["read_nanoaod"],
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name in ("paper", "plots"):
        return importlib.import_module(f"copulorpe.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'copulorpe' has no attribute {name!r}")
    return getattr(importlib.import_module(f"copulorpe.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
