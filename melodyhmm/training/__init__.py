"""Private. Re-estimation loops, the classifier and saved models."""
