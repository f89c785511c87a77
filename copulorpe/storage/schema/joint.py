"""Joint densities."""

RECORDS: dict[str, dict[str, str]] = {
    "joint_density": {
        "marginals": "A marginal for each column.",
        "copula": "The copula that joins them.",
        "integrates_gaps": "Whether NaN in a point or a condition is integrated out.",
    },
}
