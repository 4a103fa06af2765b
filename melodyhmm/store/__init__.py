"""A collection's files, and their features on disk: packs of entries, and catalogues of paths."""
