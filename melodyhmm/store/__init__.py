"""A collection's files, and the index: a folder in which their features are cached.

One file's features are an *entry*, which is keyed by a digest of the file's content. Entries are stored many to a file,
called a *pack* (``packs.py``, ``folder.py``). A *catalogue* maps a collection's paths to their digests
(``catalogues.py``). Commands start from ``workspace.py``, and ``opening.py`` lists and indexes a collection.
"""
