"""Private. Annotated sets, metrics and the query error model."""
