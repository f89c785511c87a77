"""The vocabulary of a distribution of one variable, and its tabulated form."""
