"""The values of ``model=``, a module or a folder each, and beside them only what several share.

A model takes melodies and parts, and gives scored occurrences.
"""
