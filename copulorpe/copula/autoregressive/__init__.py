"""A chain of regressions as a copula: each column given those before it, all from one masked network."""
