"""Densities on the unit cube: the protocol, the wrappers that compose, and the integration that they share."""
