"""The jet energy response: a Johnson start that varies with the predictors, times a LOrPE correction."""

from copulorpe.response.fitting import fit_response
from copulorpe.response.model import JetResponse
from copulorpe.response.simulation import simulate_jets

__all__ = ["JetResponse", "fit_response", "simulate_jets"]
