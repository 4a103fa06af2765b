"""Work out the learned reranker's features and strips in torch, for a batch of candidates.

A GPU runs this code, and it defines what the kernels in ``cpu/`` must give.
"""
