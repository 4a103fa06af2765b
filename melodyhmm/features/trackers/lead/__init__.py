"""This package is ``tracker=lead``: a small network that follows the leading voice, with its kernels and weights."""
