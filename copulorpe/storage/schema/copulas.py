"""Densities on the unit cube."""

RECORDS: dict[str, dict[str, str]] = {
    "copula": {
        "density": "Its density on the cube: a tensor, a vine, an average, a corrected copula or a subset.",
        "unordered": "The positions of the columns that are periodic or have more than two labels.",
    },
    "tensor_copula": {
        "names": "The columns' names.",
        "nodes": "For each column, places on [0, 1] between which the density is linear.",
        "table": "The density at the nodes, with an axis for each column.",
        "choice": "The choice of starts and smoothing.",
        "gain": "The log-likelihood of left-out rows.",
        "unordered": "The position and the axis of each column that holds categories or is periodic.",
    },
    "vine_edge": {
        "columns": "The positions of the two columns.",
        "given": "The positions of the columns that they are conditioned on.",
        "copula": "Their copula, or null for independence.",
    },
    "vine_copula": {
        "names": "The columns' names.",
        "edges": "The vine's edges, tree by tree.",
        "unordered": "The position and the axis of each column that holds categories or is periodic.",
    },
    "average": {
        "parts": "Densities of the same columns.",
        "weights": "Their weights, of which some may be 0.",
    },
    "corrected_copula": {
        "names": "The columns' names.",
        "start": "The density that is corrected.",
        "correction": "The product of factors that multiplies it.",
    },
    "ensemble": {
        "parts": "Scaled mixtures.",
        "weights": "Their weights.",
        "members": "How many separately fitted mixtures were pooled in them.",
        "search": "Each mixture that was tried: its scale, components, degrees of freedom, shrinkage, score and share.",
    },
    "scaled_mixture": {
        "names": "The columns' names.",
        "columns": "The positions of the mixture's real coordinates, then of its tabulated axes.",
        "scale_name": "What the scales are, in words.",
        "scales": "The scale of each real coordinate.",
        "mixture": "The mixture on those scales.",
    },
    "scale": {
        "scores": "Normal scores of levels, between which the scale is linear.",
        "values": "The scale's values there.",
        "direction": "1, or -1 if the values are negated.",
    },
    "student_mixture": {
        "weights": "The components' weights.",
        "means": "Their centres.",
        "covariances": "Their scale matrices.",
        "df": "Their degrees of freedom.",
        "axes": "The tabulated axes: categories and circles.",
        "heights": "Each component's density in each category, or at each of the 24 nodes of a circle.",
    },
    "category_axis": {"edges": "The ends of the stretches of [0, 1] that the categories fill."},
    "circle_axis": {},
    "factor_product": {
        "factors": "The factors.",
        "scale": "The number that multiplies their product, so that the corrected density integrates to 1.",
        "ceiling": "The value at which the scaled product is cut off.",
        "error": "The relative standard error of the scale.",
        "margin_error": "How far the corrected density's margins may be from uniform.",
    },
    "factor": {
        "columns": "The positions of the columns that it varies with.",
        "nodes": "Places along each, between which it is linear.",
        "table": "Its values at the nodes.",
        "gain": "What it added to the log-likelihood of left-out rows, in nats a row.",
    },
    "relevelled": {
        "inner": "A density on other levels.",
        "maps": "For each column whose levels differ: its position, knots on [0, 1], and the inner levels there.",
    },
    "shared_atoms": {
        "ordinary": "The relevelled copula of the rows that lie on none of the patterns.",
        "patterns": "For each pattern, the position of each of its columns with the two ends of that column's atom.",
        "pattern_shares": "The share of the rows that lies on each pattern.",
    },
    "subset_copula": {
        "whole": "A copula of more columns.",
        "kept": "The positions of the columns that are not integrated out.",
    },
}
