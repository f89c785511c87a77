"""What every choice among smoothers or starts shares: the candidates, their scores and their shares."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from copulorpe.numerics.arrays import Array
from copulorpe.smoothing.kernels import spread
from copulorpe.storage.records import stored

# A positive estimate never falls below this share of what one row adds to its own cell.
FLOOR = 0.2


@stored("scan")
@dataclass(frozen=True, eq=False)
class Scan:
    """What was tried on the unit scale. `bandwidths` and `degrees` have a column for each axis;
    `score` and `share` have a row for each bandwidth and a column for each degree."""

    criterion: str
    bandwidths: Array
    degrees: Array
    score: Array
    share: Array

    @property
    def best(self) -> tuple[Array, Array]:
        """The bandwidth and degree, on each axis, with the largest share of the estimate."""
        row, column = np.unravel_index(np.argmax(self.share), self.share.shape)
        return self.bandwidths[row], self.degrees[column]


def charge(size: float) -> float:
    """Nats for each parameter of a start: above Akaike's 1, which overfits a true family, and growing
    half as fast as Schwarz's log(n) / 2, which is slow to give up a false one."""
    return 1.3 + math.log(max(size, 1)) / 4


def shares_of(scores: Sequence[float] | Array) -> Array:
    """The shares in an average of fits with these penalised log-likelihoods."""
    shares = np.exp(np.subtract(scores, max(scores)))
    return shares / shares.sum()


def bandwidth_ladder(kernel: str, finest: float, per_octave: float = 2) -> list[float]:
    """Unit-scale bandwidths whose kernels' standard deviations run from `finest` to 1/2, then infinity.

    The rungs do not depend on the data, so that their filters are cached across fits.
    """
    rungs = max(1, 1 + math.floor(per_octave * math.log2(0.5 / finest)))
    return [0.5 * 2 ** (-k / per_octave) / spread(kernel) for k in reversed(range(rungs))] + [math.inf]
