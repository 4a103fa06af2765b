"""Segments that score a duration and the sum of their frames. ``inference`` defines them, and chooses the kernel."""
