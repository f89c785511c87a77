"""Additive regression for any likelihood: each parameter is a sum of smooth curves and surfaces in the predictors.

The first predictor is the main one. It is taken to matter, and its curves are kept smooth enough to extrapolate.
"""
