"""Joint densities."""

RECORDS: dict[str, dict[str, str]] = {
    "joint_density": {
        "marginals": "A marginal for each column.",
        "copula": "The copula that joins them, less the derived columns and identifiers of `rules`.",
        "integrates_gaps": "Whether NaN in a point or a condition is integrated out.",
        "rules": "A rule_set. By default there are no rules.",
    },
    "rule_set": {
        "derivations": "A rule for each derived column, after those of the columns that it follows from.",
        "restrictions": "The order_rule and limits_rule records. In all rules, dates are seconds since 1970 in UTC.",
        "identifiers": "The names of the columns that are independent of all others.",
        "kept_share": "The probability that a draw of the copula's columns keeps every rule.",
        "structure": "The structure that was asked of the copula.",
    },
    "constant_rule": {"target": "The name of a constant column.", "constant": "Its value."},
    "lookup_rule": {
        "target": "The name of the derived column.",
        "source": "The name of the column that it is looked up from.",
        "keys": "The source's codes, rising.",
        "entries": "The target's value for each key.",
    },
    "monotone_rule": {
        "target": "The name of the derived column.",
        "source": "The name of the column of which it is a function.",
        "x": "The source's values at the knots, rising.",
        "y": "The target's values at the knots.",
        "log_x": "Whether the function is straight between knots in the logarithm of the source.",
        "log_y": "The same for the target.",
        "is_stepped": "Whether the function has the value of the nearest knot instead.",
        "is_exact": "Whether a row must lie on the function, and not only between its neighbouring knots.",
        "tolerance": "How far from an exact function the target may be. By default it is 0.",
    },
    "sum_rule": {
        "target": "The name of the derived column.",
        "sources": "The names of the terms.",
        "weights": "The factor of each term.",
        "intercept": "The constant that is added.",
        "tolerance": "How far from the sum the target may be.",
    },
    "order_rule": {
        "lower": "The name of the lower column.",
        "upper": "The name of the upper column.",
        "margin": "The least difference between them.",
    },
    "limits_rule": {"column": "The name of a derived column.", "low": "Its least value.", "high": "Its greatest."},
}
