"""The retrieve stage: one pass over everything, for each query's most promising candidates."""
