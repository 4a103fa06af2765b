"""What the web page does with a collection, apart from HTTP: marking, teaching, reviewing, and taking the results away.

A *figure* is what a person marks, and what a classifier learns as a class. A *lesson* is what one teaching leaves: a
classifier and its *proposals*, which are the segments that it found. An *occurrence* is a right mark, or a proposal
that no mark has answered. Start with ``bench.py``, which holds the other parts.
"""
