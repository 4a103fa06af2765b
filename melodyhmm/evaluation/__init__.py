"""Annotated sets, and the figures that judge a task's results against them."""
