"""Marginals, and the smoothing that was asked for and chosen."""

from copulorpe.storage.schema.starts import LABEL

RECORDS: dict[str, dict[str, str]] = {
    "marginal": {
        "curve": "The continuous part: the start times its correction.",
        "start": "The start, a record of one column.",
        "comparison": "The correction, a curve on [0, 1].",
        "choice": "The choice of starts and smoothing.",
        "options": "The smoothing that was asked for.",
        "atom_places": "The places of the point masses.",
        "atom_shares": "The probabilities of the point masses.",
        "size": "The effective number of rows.",
        "support": "The two ends of the support, which may be infinite.",
        "edges": "The sharp edges that were found.",
        "resolution": "The usual step of rounded values, or 0.",
        "coding": "What the numbers stand for.",
        "steps": "The evenly spaced values to which the continuous part is rounded, or null.",
        "periodic": "Whether the two ends of the support are one place.",
        "extent": "An interval a little wider than the data.",
        "unseen": "In a column of counts that are all atoms, the probability of those that no row has.",
        **LABEL,
    },
    "steps": {
        "stride": "The step times the scale, a whole number.",
        "offset": "One of the values times the scale, a whole number.",
        "scale": "A power of ten.",
    },
    "smoothing": {
        "bandwidth": "A bandwidth for each axis, or null to select them.",
        "degree": "A degree for each axis, or null to select them.",
        "kernel": "The kernel's name.",
        "boundary": "How the kernel meets a boundary.",
        "basis": "Which products of polynomials are used.",
        "taper": "A weight for each degree, or null.",
        "select": "The criterion of selection.",
        "alpha": "The regularisation of likelihood cross-validation.",
    },
    "scan": {
        "criterion": "What the scores measure.",
        "bandwidths": "The bandwidths tried on the unit scale, with a column for each axis.",
        "degrees": "The degrees tried, with a column for each axis.",
        "score": "The criterion, by bandwidth and degree.",
        "share": "The weight in the fit, by bandwidth and degree.",
    },
    "choice": {
        "starts": "The share of each start, by name.",
        "scan": "The scan for the correction of the leading start.",
        "unit": "The length of the unit interval, in the units of reported bandwidths.",
    },
}
