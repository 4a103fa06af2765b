"""Pick the peaks that stand out in curves of scores.

``definition`` says what they are, in torch, and ``cpu`` has kernels for the same. ``picker`` runs them on any device.
"""
