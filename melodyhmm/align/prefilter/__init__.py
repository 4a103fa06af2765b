"""Score many plain chains with a hidden rate at once, coarsely, in 8-bit integers.

Start at ``definition``, which has the equations. ``scanner.scan`` runs them on any device.
"""
