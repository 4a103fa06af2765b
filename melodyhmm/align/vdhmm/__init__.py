"""Model a melody, or a class of patterns, as a variable duration HMM (VDHMM) over the intervals of a pitch curve.

``graph`` turns a melody into states, and ``notes`` decodes with them. The spotter takes its durations from ``lengths``.
A class of the classifier is in ``pattern``; it starts from ``prototypes``, and has ``learned_lengths``.
"""
