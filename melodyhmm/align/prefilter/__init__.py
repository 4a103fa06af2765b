"""Many plain chains with a hidden rate, in 8-bit integers. ``scanner.scan`` runs them."""
