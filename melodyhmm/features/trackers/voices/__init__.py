"""The default tracker: a network that hears the leading voice, every other voice, and where notes begin."""
