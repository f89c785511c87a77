"""The candidates for a copula, in the order in which they are tried. Each sees how those before it did."""

from copulorpe.copula.autoregressive.candidate import CHAIN
from copulorpe.copula.candidate import Candidate
from copulorpe.copula.mixture.candidate import MIXTURE
from copulorpe.copula.mixture.earlier import EARLIER
from copulorpe.copula.tensor.candidate import TENSOR
from copulorpe.copula.vine.candidate import VINE

CANDIDATES: list[Candidate] = [
    TENSOR,
    MIXTURE,
    VINE,
    CHAIN,
    EARLIER,
]
