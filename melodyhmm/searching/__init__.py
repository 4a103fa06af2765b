"""The stages of a search, over one table of candidates. ``pipeline.py`` runs them in order."""
