"""The jet response."""

RECORDS: dict[str, dict[str, str]] = {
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
        "given_quantiles": "Even quantiles of each given column among the fitted jets, or null in an older file.",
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
        "variation": "A systematic variation of the response, or null. The atoms have been moved already.",
    },
    "response_variation": {
        "scale": "The factor on the median response.",
        "resolution": "The power to which the response over its median is raised.",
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
        "tails": "The correction of the far tails, which comes before the factors.",
        "scores": "The normal scores between the cells of the CDF, with its tails corrected; null for equal cells.",
        "rates": "The factors on a far tail that vary with a predictor.",
    },
    "tail_rate": {
        "axis": "The place of the predictor among those of the correction.",
        "first": "The first cell of the CDF that the factor covers, with each end cell halved six times.",
        "last": "The cell after the last.",
        "values": "The factor at each of the predictor's nodes.",
    },
    "tail_correction": {
        "lower": "The corrected hazard of the lower tail, or null.",
        "upper": "That of the upper tail, or null.",
    },
    "tail_hazard": {
        "depths": "Values of minus the log of the start's tail probability.",
        "hazards": "The corrected hazard at each, over the start's. It is linear in between, and constant beyond.",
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
