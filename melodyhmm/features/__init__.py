"""This package turns samples into what models search: pitch curves, salience for every pitch, and notes."""
