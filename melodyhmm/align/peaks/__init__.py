"""Picking the peaks that stand out in curves of scores. ``picker`` runs them."""
