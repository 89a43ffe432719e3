"""Forecasters that learn from a stream (Algorithms 1, 3, 8 and 9)."""
