"""Extracted features on disk: packs of entries, catalogues of paths, and the recordings that read them."""
