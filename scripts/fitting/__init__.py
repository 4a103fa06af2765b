"""The steps of ``scripts.fit_ranking``: trial searches, and the two fits that read them."""
