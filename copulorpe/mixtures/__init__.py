"""Mixtures of Student distributions in any dimension, with gaps, intervals, categories and circles."""
