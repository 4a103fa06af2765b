"""Align two sequences of notes locally, while the key and the tempo between them drift.

Start at ``definition``, which has the equations. ``aligner.align`` runs them on any device.
"""
