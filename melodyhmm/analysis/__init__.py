"""Questions with no query: what comes again in a collection, and which of its tunes are relatives."""
