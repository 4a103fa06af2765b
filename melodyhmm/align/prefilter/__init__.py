"""Score many melodies against salience at once, at a hidden tempo, coarsely and in 8-bit integers.

Start at ``definition``, which has the equations. ``scanner.scan`` runs them on any device.
"""
