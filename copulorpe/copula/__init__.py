"""Copula densities: tensor-product fits, vines of pair fits, and their mixtures."""
