"""ABC 2.1, with the habits of older books."""
