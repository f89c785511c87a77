"""The tuning of an unfolding. Widths are in log pT, so that 0.02 is 2%."""

from dataclasses import dataclass


@dataclass(frozen=True)
class UnfoldingSettings:
    """
    Attributes
    ----------
    classes : int
        The jets are sorted into at most this many classes that respond alike.
    replica_classes : int
        The response's own error is averaged over this many of them.
    widest_cell : float
        The width of a cell of gen, unless the resolution asks for narrower ones. A cell of reco is two of them.
    most_cells : int
        The most cells of gen.
    margin : float
        Jets are used from this far beyond the reco that the outer bins give.
    degree : int
        The degree of the local polynomials.
    bandwidths : tuple of float
        The standard deviations of the Gaussian kernels that are tried, widest first.
    penalty : float
        Nats for each degree of freedom, in the choice of the bandwidth. Akaike's criterion has 1.
    window : float
        The bandwidth at each gen is chosen by the jets within about this distance.
    undersmoothing : float
        The errors come from a fit whose bandwidths are this many times the chosen ones.
    prior_jets : float
        Each unit of log gen gets so many jets that agree with the start, which therefore stands where jets are few.
    end_evidence : float
        The nats by which a spectrum that ends sharply must beat one that goes on.
    """

    classes: int = 24
    replica_classes: int = 6
    widest_cell: float = 0.025
    most_cells: int = 300
    margin: float = 0.2
    degree: int = 3
    bandwidths: tuple[float, ...] = (1.6, 0.8, 0.5, 0.32, 0.2, 0.13, 0.085, 0.055, 0.036, 0.024)
    penalty: float = 1.5
    window: float = 0.35
    undersmoothing: float = 0.65
    prior_jets: float = 1.0
    end_evidence: float = 5.0


SETTINGS = UnfoldingSettings()
