"""The tuning of the search for departures."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SearchSettings:
    """How finely `departures` searches, and how much it simulates.

    Attributes
    ----------
    rows_per_cell, bulk_cells
        The bulk of a column is cut into cells of about this many rows, whose number stays within `bulk_cells`.
    tail_cells
        In a column's tails there are this many cells for each factor of e in probability.
    deepest_level
        The outermost cells have this probability.
    pair_cells
        The least and the most cells along each side of a pair.
    widest_side
        The side of a pair's window holds at most this probability. A wider one would repeat the search of one column.
    pair_cell_budget
        All pairs together have about this many cells at most, so a wide table is searched more coarsely.
    draws_per_row, draws
        Where a model's probabilities are simulated, it draws this many rows for each row of data, within `draws`.
    drawn_value_budget
        The draws hold at most this many values in all.
    column_simulations, pair_simulations
        The searches that are simulated under the model, shared among the single columns and among the pairs.
    extrapolated_share
        Beyond this upper share of the simulated searches, their distribution is extrapolated.
    neighbours
        The size of the weights at a place is judged from this many effective rows around it.
    reported
        The most windows in the result.
    """

    rows_per_cell: int = 20
    bulk_cells: tuple[int, int] = (16, 1000)
    tail_cells: float = 8.0
    deepest_level: float = 1e-12
    pair_cells: tuple[int, int] = (12, 44)
    widest_side: float = 0.7
    pair_cell_budget: int = 500_000
    draws_per_row: int = 25
    draws: tuple[int, int] = (100_000, 2_000_000)
    drawn_value_budget: int = 10_000_000
    column_simulations: int = 600
    pair_simulations: int = 200
    extrapolated_share: float = 0.15
    neighbours: int = 30
    reported: int = 10


SEARCH = SearchSettings()
