"""Many plain chains with a hidden rate, in 8-bit integers. ``sifter.sift`` runs them."""
