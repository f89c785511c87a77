"""Array helpers, random numbers and interpolation, which know nothing of statistics."""
