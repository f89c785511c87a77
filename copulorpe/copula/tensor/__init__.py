"""The tensor: one table over the whole cube."""
