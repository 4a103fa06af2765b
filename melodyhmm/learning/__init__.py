"""The pattern classifier: its examples, the re-estimation of each class's VDHMM, and its file."""
