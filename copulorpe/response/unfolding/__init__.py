"""Unfolding: from the jets that were measured to the spectrum of the jets that were generated.

`classes.py` sorts the jets into classes that respond alike, and `measured.py` counts them in cells of reco.
`migration.py` tabulates the response between those cells and a lattice of gen. `start.py` fits a smooth spectrum
through it, and `smoothed_em.py` corrects that start. `spectrum.py` takes these steps, and makes the Dataset.
"""

from copulorpe.response.unfolding.spectrum import unfold

__all__ = ["unfold"]
