"""Align a melody, as a left-to-right chain of notes, with salience under a hidden tempo, in 16-bit integers.

Start at ``definition``, which has the equations. ``scanner`` runs them on any device.
"""
