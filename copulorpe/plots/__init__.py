"""Plots of fitted models. Each takes and returns matplotlib axes."""
