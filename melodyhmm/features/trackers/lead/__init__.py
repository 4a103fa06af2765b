"""``tracker=lead``: a small network that follows the leading voice, its CPU kernels and its weights."""
