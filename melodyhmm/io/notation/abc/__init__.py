"""The reader of ABC 2.1, which also follows the habits of older books.

``book`` cuts a file into tunes, and ``tune`` reads one. That hands its fields to ``fields``, and the music of each
voice to ``music``.
"""
