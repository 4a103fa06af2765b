"""The plain values that the tasks give. ``output`` adds their pictures and sounds."""
