"""Measurements, each against a peer in the same run. Run them as ``python -m benchmarks.NAME``."""
