"""Scripts that render audio and fit what the package ships. Run them as ``python -m scripts.NAME``."""
