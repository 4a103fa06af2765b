"""Searching collections: queries, the index, sharing out the work, the passes, and ranking.

``search.search_collection`` is the way in.
"""
