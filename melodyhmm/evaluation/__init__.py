"""Annotated sets, the figures that judge hits against them, and a model of faulty queries."""
