"""Samples to what models search: pitch curves, evidence for every pitch, and notes."""
