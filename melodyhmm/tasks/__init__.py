"""The tasks that run on a collection: searching, labelling, discovering, relating and evaluating.

Each module reads from top to bottom. Most tasks take a ``Listing``, which is the collection's files with their
features, and a ``Workspace``, which holds the index, the device and the workers.
"""
