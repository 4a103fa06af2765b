"""Following the pointers of a trellis back from many endings at once. ``tracer`` runs it."""
