"""This package is the default tracker: a network that hears the leading voice, all others, and their onsets."""
