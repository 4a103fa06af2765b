"""The semi-Markov recursion for any score of a segment. ``frames`` and ``summing`` are built on it."""
