"""The vine: a product of copulas of pairs, arranged in trees."""
