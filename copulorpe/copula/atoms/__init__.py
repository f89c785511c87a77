"""Atoms of several columns that occur together, such as the zero returns of a day on which two markets are shut."""
