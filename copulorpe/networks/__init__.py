"""Small neural networks and sparse regressions in NumPy. Arrays in, arrays out."""
