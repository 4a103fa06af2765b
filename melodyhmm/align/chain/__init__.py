"""A left-to-right chain with a hidden rate, in 16-bit integers. ``scanner.Scanner`` runs it."""
