"""Densities of one column: a start, corrected by LOrPE."""
