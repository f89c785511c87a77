"""Densities of one column that serve as starts."""

LABEL = {"name": "The column's name.", "units": "The column's units, or empty text."}
_CURVE = {
    "knots": "Increasing places, between which the density is linear.",
    "heights": "The density at the knots.",
    "support": "The two ends of the support, which may be infinite.",
    **LABEL,
    "description": "What the curve is, in words.",
}
_ESTIMATE = {
    "parameters": "The value of each parameter, by name.",
    "covariance": "Their covariance, in that order, or null if they were not fitted.",
}

RECORDS: dict[str, dict[str, str]] = {
    "curve": _CURVE,
    "parametric_curve": {**_CURVE, **_ESTIMATE},
    "johnson": {
        "location": "The median before truncation.",
        "scale": "The slope of the value against its normal score, at the median.",
        "skew": "A shape parameter with the sign of the skewness.",
        "tail": "A shape parameter: positive for S_U, negative for S_B, and 0 for S_L.",
        "truncation": "The interval to which the curve is cut.",
        "covariance": "The covariance of Johnson's gamma, delta, xi and lambda, or null if they were not fitted.",
        **LABEL,
    },
    "line_shape": {
        "family": "One of crystal ball, double crystal ball and voigt.",
        "support": "The interval to which the curve is cut.",
        **_ESTIMATE,
        **LABEL,
    },
}
