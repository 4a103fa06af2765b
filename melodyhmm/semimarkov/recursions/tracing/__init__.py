"""Follow the pointers of a trellis back from many endings at once. ``tracer`` chooses the back end."""
