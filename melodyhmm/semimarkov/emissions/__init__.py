"""The distributions of what a state emits in one frame.

A property whose name is an argument's after an underscore, such as ``_min_std``, gives that argument to ``saving``.
"""
