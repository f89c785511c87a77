"""The tuning of the search for mixtures."""

import math
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class SearchSettings:
    """The defaults suit a large table, and `for_rows` suits any. Gains and prices are in nats a held-out value.

    Attributes
    ----------
    held_share, most_held
        This share of the rows is held out, but no more than so many.
    size_ratio, most_components
        Each size of mixture is up to this many times the last, and at most so many components.
    least_rows_a_column, most_rows_a_column, least_rows
        A component has at least the first number of rows for each column. A member sees at most the second, or
        `least_rows` in all if that is more. More would add little, since each member sees different rows.
    always_tried, least_gain_ratio
        Sizes up to the first are always tried. A larger one is, if the last gained the second times its price.
    trial_steps
        The steps of EM before a member is judged.
    final_steps, long_final_steps
        The steps that then finish it, with the held-out rows too. One that needs every row settles slowly.
    settling_components
        A mixture with fewer components than this settles sooner, and takes fewer steps.
    heavy_tail_df, light_tail_df
        The degrees of freedom of the components at first, and of the alternative that is tried once.
    shrinkage, shrinkage_ratio
        The first weight of the shared shape in a covariance, in rows for each column; and the alternative's divisor.
    most_rounds
        The limit on rounds, each of which adds two members.
    least_gain, component_price
        A round must gain the first, plus the second for each of its components, which slow every later call.
    recent_component_price
        The search ends when its last three rounds together gain less than half of `least_gain`, plus this for each
        component of the leading design.
    least_share
        A member with a smaller share is dropped.
    reserve
        The weight of one broad component, which keeps rows that no other explains from being impossible.
    many_labels, label_columns, most_label_values
        A column with so many labels is tried with a component for each. That is done for at most so many columns, and
        only if the components' covariances, and their tables, need no more than so many numbers.
    paths
        The quasi-random paths that give the probability of a held-out row's intervals.
    threaded_rows
        With fewer rows, members are fitted one after another, since threads would only wait for Python's lock.
    """

    held_share: float = 0.12
    most_held: int = 4000
    size_ratio: float = 4.0
    most_components: int = 512
    least_rows_a_column: float = 4.0
    most_rows_a_column: int = 60
    least_rows: int = 8000
    always_tried: int = 48
    least_gain_ratio: float = 1.25
    trial_steps: int = 12
    final_steps: int = 6
    long_final_steps: int = 24
    settling_components: int = 8
    heavy_tail_df: int = 12
    light_tail_df: int = 120
    shrinkage: float = 0.5
    shrinkage_ratio: float = 4.0
    most_rounds: int = 12
    least_gain: float = 0.001
    component_price: float = 2.5e-5
    recent_component_price: float = 7.5e-6
    least_share: float = 0.01
    reserve: float = 1e-6
    many_labels: int = 20
    label_columns: int = 2
    most_label_values: int = 5_000_000
    paths: int = 16
    threaded_rows: int = 2500

    @classmethod
    def for_rows(cls, rows: int, incomplete_share: float) -> "SearchSettings":
        """The settings for so many rows, of which this share is missing or censored in the worst column.

        On six real tables of up to a thousand rows, a few short fits of many small components scored 0.06 nats a value
        more than many long fits of fewer, and took a fraction of the time. From there the settings move to the
        defaults, which hold from 6,000 rows on.
        """
        large = cls()

        def between(for_small: float, for_large: float) -> float:
            return float(np.interp(math.log(rows), np.log([1200, 6000]), [for_small, for_large]))

        # EM is slow when much is missing, however few the rows and the components are.
        is_slow = incomplete_share > 0.15
        return cls(
            size_ratio=between(5, large.size_ratio),
            least_rows_a_column=between(1.3, large.least_rows_a_column),
            most_rounds=round(between(3, large.most_rounds)),
            trial_steps=round(between(12 if is_slow else 6, large.trial_steps)),
            long_final_steps=round(between(14 if is_slow else 6, large.long_final_steps)),
            settling_components=1 if is_slow else large.settling_components,
        )

    def price(self, components: int) -> float:
        """What a round of mixtures of this size must gain."""
        return self.least_gain + self.component_price * components

    def least_recent_gain(self, components: int) -> float:
        """What the last three rounds of mixtures of this size must gain together, for the search to go on."""
        return self.least_gain / 2 + self.recent_component_price * components

    def steps(self, full_steps: int, components: int) -> int:
        """The steps of a mixture of this size, where a large one takes `full_steps`."""
        return max(math.ceil(full_steps * min(math.sqrt(components / self.settling_components), 1)), 3)
