"""Segments that score a duration and the sum of their frames. ``inference`` chooses the back end."""
