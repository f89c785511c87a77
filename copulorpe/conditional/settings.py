"""The tuning of the conditional fit."""

import math
from dataclasses import dataclass

import numpy as np

from copulorpe.networks.training import Training


@dataclass(frozen=True)
class Settings:
    """One default serves every table.

    Attributes
    ----------
    most_predictors : int
        More are refused.
    least_rows : int
        With fewer effective rows, the target gets its marginal.
    regression_rows : int
        Sparse regressions are fitted to at most so many rows.
    search_rows : int
        Starts are compared on at most so many rows. The best kind of network is then trained on all.
    few_rows : int
        A smaller table gets ten folds and narrow networks, and a larger one five folds.
    detail_rows, detailed_predictors, frequencies
        From so many rows on, one set of networks also sees cosines of the ranks of the leading predictors, at these
        frequencies. They let it follow fine structure, such as that of a map. A table that is far larger than
        `search_rows` gets twice as many.
    least_relevance : float
        After the first networks, a predictor is dropped if they use it less than this, relative to the leading one.
    mixture_predictors, most_components, rows_a_parameter, em_steps
        A mixture models the target with at most so many predictors. It has at most so many components, and so many
        rows for each of their coordinates. It takes so many steps of EM.
    least_gain, least_gain_a_row : float
        A start stays in the stack if the left-out rows would lose more nats without it than the sum of these two.
    least_share : float
        A start with a smaller share is dropped. It only covers for the blunders of single members, as their average
        does already, and if it is broad it would spoil the standard deviation.
    evidence : float
        The nats by which the left-out rows must show that the predictors matter, or that the marginal is needed
        beside them.
    corrected_predictors, stage_gain
        The corrections choose among so many leading predictors, and each stage must gain so many nats.
    """

    most_predictors: int = 500
    least_rows: int = 8
    regression_rows: int = 10_000
    search_rows: int = 1 << 16
    few_rows: int = 2000
    detail_rows: int = 2000
    detailed_predictors: int = 8
    frequencies: tuple[int, ...] = (2, 3, 5, 8, 13, 21)
    least_relevance: float = 0.02
    mixture_predictors: int = 10
    most_components: int = 512
    rows_a_parameter: float = 4.0
    em_steps: int = 16
    least_gain: float = 0.5
    least_gain_a_row: float = 0.001
    least_share: float = 0.12
    evidence: float = 4.0
    corrected_predictors: int = 6
    stage_gain: float = 4.0

    def folds(self, rows: int) -> int:
        return 10 if rows < self.few_rows else 5

    def curves(self, rows: int) -> int:
        """The Johnson curves that a network gives each row."""
        return round(np.interp(math.log(rows), np.log([2000, 20_000]), [3, 8]))

    def training(self, rows: int, folds: int, predictors: int) -> Training:
        """Networks grow with the table, and train for longer on larger batches. The largest see each row once."""
        known_rows = np.log([500, 2000, 10_000, 50_000, 1_000_000])
        width = np.interp(math.log(rows), known_rows, [32, 32, 48, 48, 64]) if predictors > 2 else 32
        batch = 32 * round(np.interp(math.log(rows), known_rows, [64, 128, 256, 384, 1024]) / 32)
        steps = round(np.interp(math.log(rows), known_rows, [800, 800, 1200, 2500, 5000]))
        # A feature is dropped if its gradient over the whole table is within the noise.
        penalty = min(Training.penalty, math.sqrt(batch / rows))
        return Training(
            folds, 16 * round(width / 16), max(steps, math.ceil(1.01 * rows / batch)), batch, penalty=penalty
        )


SETTINGS = Settings()
