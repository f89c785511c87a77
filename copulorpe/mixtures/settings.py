"""The tuning of EM. Which mixtures to fit, and for how many steps, is left to the caller."""

from dataclasses import dataclass


@dataclass(frozen=True)
class EMSettings:
    """The settings of the k-means start and of EM.

    Attributes
    ----------
    seed_candidates : int
        The seeds of k-means are chosen among this many random rows for each component.
    k_means_steps : int
        The steps of k-means before EM begins.
    label_dimensions : int
        k-means sees each label as a random point in this many dimensions.
    least_responsibility : float
        A row is not counted in a component that is less likely than this times its likeliest. That keeps the sums
        of a large mixture sparse.
    least_rows : float
        A component with fewer rows is dropped, lest it be a copy of them.
    least_variance : float
        Added to every variance. A quadratic form in double precision cannot hold a thinner ridge.
    table_prior_rows : tuple of float
        The strengths of the Dirichlet prior that draws a component's table toward the margin. Each axis gets the
        one with the greatest marginal likelihood.
    evidence_components : int
        That likelihood is taken over at most this many components, which tell the strength as well as all do.
    least_dense_share, moments_a_share : float
        The least value of `dense_share`; and how many moments a matrix product sums in the time that one listed
        share takes.
    single_precision_rows, single_precision_coefficient : int, float
        Sums over all components are twice as fast in single precision. It is used from so many rows on, unless a
        thin ridge gives some quadratic form a larger coefficient than this. Then a variance keeps three digits.
    least_shortlisted_shares : int
        Shortlists pay if the rows times the components are so many.
    least_shortlisted_odds, most_shortlist_reuses : float, int
        A shortlist holds the components with these odds against a row's likeliest. It serves for at most so many
        further steps.
    """

    seed_candidates: int = 12
    k_means_steps: int = 2
    label_dimensions: int = 8
    least_responsibility: float = 0.02
    least_rows: float = 2.5
    least_variance: float = 1e-12
    table_prior_rows: tuple[float, ...] = (1 / 256, 1 / 64, 1 / 16, 1 / 4, 1, 4, 16, 64, 256)
    evidence_components: int = 64
    least_dense_share: float = 0.04
    moments_a_share: float = 1500.0
    single_precision_rows: int = 10_000
    single_precision_coefficient: float = 3000.0
    least_shortlisted_shares: int = 200_000
    least_shortlisted_odds: float = 0.003
    most_shortlist_reuses: int = 6

    def dense_share(self, columns: int) -> float:
        """If rows count in more than this share of the components, it is quicker to sum over all of them."""
        return max(self.least_dense_share, (columns + 1) ** 2 / self.moments_a_share)


SETTINGS = EMSettings()


@dataclass(frozen=True)
class GroupSettings:
    """The settings of the components that belong to single labels.

    Attributes
    ----------
    many_labels : int
        From so many labels on, their means tell how much means vary.
    rare_share : float
        A label with a smaller share of the rows may be lost on EM.
    standard_errors : float
        A label's mean stands out once it is this many standard errors from where it is expected.
    least_distance : float
        A rare label is mended only if its mean is also this many standard deviations from the mixture's.
    staying_rows : float
        A mended label keeps its old distribution with the weight of so many rows.
    few_rows, outlying_distance : float
        A label is outlying if it has fewer rows than the first, whose mean is the second in standard deviations from
        the centre. Held-out rows speak for a larger one.
    """

    many_labels: int = 8
    rare_share: float = 0.05
    standard_errors: float = 2.5
    least_distance: float = 0.8
    staying_rows: float = 0.25
    few_rows: float = 40.0
    outlying_distance: float = 3.0


GROUP_SETTINGS = GroupSettings()
