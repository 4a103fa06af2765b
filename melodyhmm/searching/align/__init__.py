"""The align stage: the full tempo model around each candidate, and the notes of its best path."""
