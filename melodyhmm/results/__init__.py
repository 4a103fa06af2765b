"""The plain values that a search or a classifier gives: ``Occurrence``, ``PlainHit`` and ``Prediction``."""
