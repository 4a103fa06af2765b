"""Answer questions that have no query: what comes again in a collection, and which of its tunes are relatives.

Both start from ``strands`` and ``lines``, and align the collection with itself by the drift recursion. Discovery goes
on through ``repeats``, ``occurrences``, ``patterns`` and ``textures``, and relating through ``relatives``. Their
numbers are in ``tuning``.
"""
