"""The dynamic programs. Each has a folder, with its definition in torch, a CPU kernel and a Triton kernel.

In a folder, all three import their shared types from other modules, and one further module chooses which of them runs.
"""
