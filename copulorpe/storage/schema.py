"""The model file's schema: every record, and what each of its fields means.

These names are the format. Classes register under them with `stored`, and may be renamed freely.
A change to a released record needs a new `FORMAT_VERSION` and a step in `migration.py`.
"""

FORMAT = "copulorpe model"
FORMAT_VERSION = 2

_LABEL = {"name": "The column's name.", "units": "The column's units, or empty text."}

RECORDS: dict[str, dict[str, str]] = {
    # One column.
    "curve": {
        "knots": "Increasing places, between which the density is linear.",
        "heights": "The density at the knots.",
        "support": "The two ends of the support, which may be infinite.",
        **_LABEL,
        "description": "What the curve is, in words.",
    },
    "johnson": {
        "location": "The median before truncation.",
        "scale": "The slope of the value against its normal score, at the median.",
        "skew": "A shape parameter with the sign of the skewness.",
        "tail": "A shape parameter: positive for S_U, negative for S_B, and 0 for S_L.",
        "truncation": "The interval to which the curve is cut.",
        **_LABEL,
    },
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
        **_LABEL,
    },
    "coding": {
        "kind": "One of number, continuous, decimal, integer, time, ordered and category.",
        "dtype": "The dtype of the values or labels, as pandas spells it, or date.",
        "labels": "The label that each whole number from 0 up stands for.",
        "categories": "The categories of a categorical dtype in its own order, or null.",
        "ordered": "Whether that dtype is ordered.",
        "zone": "The time zone, or empty text.",
        "wall_clock": "Whether the seconds since 1970 are counted on the zone's clocks, and not in UTC.",
    },
    "steps": {
        "stride": "The step times the scale, a whole number.",
        "offset": "One of the values times the scale, a whole number.",
        "scale": "A power of ten.",
    },
    # What was asked for and what was chosen.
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
    # Copulas.
    "tensor_copula": {
        "names": "The columns' names.",
        "nodes": "Places on [0, 1], between which the density is linear along every axis.",
        "table": "The density at the nodes, with an axis for each column.",
        "choice": "The choice of starts and smoothing.",
        "gain": "The log-likelihood of left-out rows.",
    },
    "vine_edge": {
        "columns": "The positions of the two columns.",
        "given": "The positions of the columns that they are conditioned on.",
        "copula": "Their copula, or null for independence.",
    },
    "vine_copula": {
        "names": "The columns' names.",
        "edges": "The vine's edges, tree by tree.",
    },
    "tensor_vine_blend": {
        "tensor": "A tensor copula.",
        "vine": "A vine copula of the same columns.",
        "tensor_share": "The tensor's weight.",
    },
    "corrected_copula": {
        "names": "The columns' names.",
        "start": "The ensemble that is corrected.",
        "correction": "The product of factors that multiplies it.",
        "search": "Each mixture that was tried: its scale, components, degrees of freedom, shrinkage, score and share.",
    },
    "ensemble": {
        "parts": "Scaled mixtures, and last perhaps a copula start.",
        "shares": "Their weights.",
        "members": "How many separately fitted mixtures were pooled in them.",
    },
    "copula_start": {"copula": "A tensor, a vine or their blend."},
    "scaled_mixture": {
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
    "subset_copula": {
        "whole": "A copula of more columns.",
        "kept": "The positions of the columns that are not integrated out.",
    },
    # Joint densities.
    "joint_density": {
        "marginals": "A marginal for each column.",
        "copula": "The copula that joins them.",
        "integrates_gaps": "Whether NaN in a point or a condition is integrated out.",
    },
    # The jet response.
    "jet_response": {
        "domain": "The columns, and where the jets lay.",
        "density": "The fitted density.",
        "replicas": "The densities fitted to bootstrap samples.",
        "size": "The effective number of jets.",
    },
    "response_domain": {
        "names": "The names of reco, gen and the given columns.",
        "units": "Their units.",
        "threshold": "The cut on reco, or the median of the jets' own cuts.",
        "edges": "The edges of cells along each predictor, with log gen first.",
        "occupied": "Which of those cells held a jet.",
        "discrete": "The given columns that have few values, by name.",
        "cut": "The column that holds each jet's own cut, or empty text.",
        "log_cut": "The log of a typical jet's own cut, as an additive function, or null.",
        "reco_quantiles": "Even quantiles of the reco of all reconstructed jets, or null if only pairs were fitted.",
    },
    "response_column": {
        "values": "The values that a given column takes. Those of a category are 0, 1 and so on.",
        "commonest": "The commonest of them.",
        "labels": "A category's labels, and none for numbers.",
    },
    "additive": {
        "nodes": "Places along each predictor.",
        "parts": "Tables that sum to the function. Each has an axis for the outputs, and may skip nodes evenly.",
    },
    "response_turn_on": {
        "middle": "The reco at which half the jets are kept.",
        "width": "The standard deviation of the error function.",
        "relative": "Whether both are in units of each jet's own cut.",
    },
    "response_density": {
        "start": "The start.",
        "comparison": "Its correction.",
        "atoms": "The point masses.",
        "turn_on": "The gradual part of the selection, or null.",
        "matching": "The log-odds that a generated jet has a partner, as an additive function, or null.",
        "fakes": "The log-odds that a reconstructed jet has none, with log reco as its first predictor, or null.",
    },
    "response_start": {
        "nodes": "Places along each predictor.",
        "parts": "Tables that sum to log factor, log (scale / factor), skew, log tail and the offset at the first gen.",
        "degrees_of_freedom": "The effective number of parameters.",
    },
    "response_comparison": {
        "nodes": "The places along each predictor at which the correction is normalised.",
        "levels": "The resolution of the correction along the start's CDF.",
        "factors": "The factors whose product is the correction.",
        "columns": "The places of the predictors that it varies with.",
    },
    "response_factor": {
        "cells": "The number of equal cells along each predictor's rank and the start's CDF.",
        "window": "On each axis, the first cell and one past the last. Outside them the factor is 1.",
        "values": "The factor in the window's cells.",
        "bandwidth": "The likeliest bandwidth on each axis that is used.",
        "degree": "The likeliest degree on each axis that is used.",
    },
    "response_atom": {
        "value": "The place of the point mass.",
        "log_odds": "Its log-odds before the selection, as an additive function.",
    },
}
