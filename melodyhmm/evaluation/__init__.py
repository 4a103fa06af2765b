"""Annotated sets, and the figures (metrics) that judge a task's results against them."""
