"""Samples to what models search: pitch curves, salience for every pitch, and notes."""
