"""The path at which a released manual placed the bases of users' models. The code is in ``searching.models``."""
