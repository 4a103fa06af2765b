"""Private. Collections, the index, executors and ranking."""
