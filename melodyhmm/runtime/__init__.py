"""Where and how work runs: devices, executors, and the compiling of kernels."""
