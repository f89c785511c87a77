"""Multivariate density estimation by local orthogonal polynomial expansion (LOrPE).

Start with `fit`. Names are imported on first use, so that importing the package costs nothing.
"""

import importlib
from typing import TYPE_CHECKING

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
    "inference.bands": ["copula_band", "marginal_band"],
    "conditional.fitting": ["fit_conditional"],
    "conditional.model": ["ConditionalDensity"],
    "inference.bootstrap": ["bootstrap"],
    "inference.imputations": ["multiple_imputations"],
    "inference.departures": ["departures"],
    "marginal.adequacy": ["smooth_test"],
    "loading": ["load"],
    "io.tables": ["read_table"],
    "io.export": ["write_table"],
    "io.nanoaod": ["read_nanoaod"],
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}

if TYPE_CHECKING:  # The same names, for type checkers and editors.
    from copulorpe import paper as paper
    from copulorpe import plots as plots
    from copulorpe.conditional.fitting import fit_conditional as fit_conditional
    from copulorpe.conditional.model import ConditionalDensity as ConditionalDensity
    from copulorpe.copula.fitting import fit_copula as fit_copula
    from copulorpe.copula.model import Copula as Copula
    from copulorpe.errors import CopulorpeWarning as CopulorpeWarning
    from copulorpe.errors import InputError as InputError
    from copulorpe.execution.progress import show_progress as show_progress
    from copulorpe.inference.bands import copula_band as copula_band
    from copulorpe.inference.bands import marginal_band as marginal_band
    from copulorpe.inference.bootstrap import bootstrap as bootstrap
    from copulorpe.inference.departures import departures as departures
    from copulorpe.inference.imputations import multiple_imputations as multiple_imputations
    from copulorpe.io.export import write_table as write_table
    from copulorpe.io.nanoaod import read_nanoaod as read_nanoaod
    from copulorpe.io.tables import read_table as read_table
    from copulorpe.johnson import Johnson as Johnson
    from copulorpe.johnson import fit_johnson as fit_johnson
    from copulorpe.joint.conditional import Conditional as Conditional
    from copulorpe.joint.fitting import fit as fit
    from copulorpe.joint.model import JointDensity as JointDensity
    from copulorpe.loading import load as load
    from copulorpe.marginal.adequacy import smooth_test as smooth_test
    from copulorpe.marginal.fitting import fit_marginal as fit_marginal
    from copulorpe.marginal.model import Marginal as Marginal
    from copulorpe.response import JetResponse as JetResponse
    from copulorpe.response import fit_response as fit_response
    from copulorpe.response import simulate_jets as simulate_jets
    from copulorpe.smoothing.exact import effective_kernel as effective_kernel
    from copulorpe.smoothing.exact import lorpe as lorpe
    from copulorpe.smoothing.plugin import plugin_rule as plugin_rule
else:
    __all__ = sorted(_HOMES)

    def __getattr__(name: str) -> object:
        if name in ("paper", "plots"):
            return importlib.import_module(f"copulorpe.{name}")
        if name not in _HOMES:
            raise AttributeError(f"module 'copulorpe' has no attribute {name!r}")
        return getattr(importlib.import_module(f"copulorpe.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*sorted(_HOMES), "__version__"]
