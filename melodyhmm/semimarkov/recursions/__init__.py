"""The dynamic programs, a folder each: the torch definition, a CPU kernel and a Triton kernel.

In a folder, the shared types lie below the three, and one module above them chooses which runs.
"""
