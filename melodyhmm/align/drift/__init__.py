"""Local alignment under a drifting offset and rate. ``aligner.align`` runs it."""
