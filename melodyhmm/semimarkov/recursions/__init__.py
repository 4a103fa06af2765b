"""The dynamic programs. Each has a folder, with its definition in torch, a CPU kernel and a Triton kernel.

Within a folder, the types that the three share lie below them, and one module above them chooses which of them runs.
"""
