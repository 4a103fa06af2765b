"""The rerank stage: a new score for each aligned candidate."""
