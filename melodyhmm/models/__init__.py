"""Private. A melody to a model, and observations to scored occurrences. One module a model."""
