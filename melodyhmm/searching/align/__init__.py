"""Run the full tempo model around each retrieved candidate, and read its notes off the best path.

``aligner.py`` is the stage. ``definition.py`` does its work in torch, and ``cpu.py`` does the same with kernels.
"""
