"""Densities of one column that serve as starts."""

LABEL = {"name": "The column's name.", "units": "The column's units, or empty text."}

RECORDS: dict[str, dict[str, str]] = {
    "curve": {
        "knots": "Increasing places, between which the density is linear.",
        "heights": "The density at the knots.",
        "support": "The two ends of the support, which may be infinite.",
        **LABEL,
        "description": "What the curve is, in words.",
    },
    "johnson": {
        "location": "The median before truncation.",
        "scale": "The slope of the value against its normal score, at the median.",
        "skew": "A shape parameter with the sign of the skewness.",
        "tail": "A shape parameter: positive for S_U, negative for S_B, and 0 for S_L.",
        "truncation": "The interval to which the curve is cut.",
        **LABEL,
    },
}
