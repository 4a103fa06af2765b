"""The questions that are put to a collection. Each module reads from top to bottom."""
