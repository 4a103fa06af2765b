"""Hold the steps of ``scripts.fit_ranking`` and ``scripts.train_reranker``: trial searches, and the fits to them."""
