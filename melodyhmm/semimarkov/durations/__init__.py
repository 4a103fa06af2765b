"""The distributions of how long a state lasts. Durations are whole frames, from 1 to ``longest``.

A property whose name is an argument's after an underscore, such as ``_longest``, gives that argument to ``saving``.
"""
