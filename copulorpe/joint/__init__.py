"""The joint density: marginals and a copula, in the units of the data."""
