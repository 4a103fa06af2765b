"""Extracted features on disk: the folder and its catalogues, a file's entry, and the recording that reads it."""
