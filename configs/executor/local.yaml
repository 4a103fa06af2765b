# Run on this machine's cores.
_target_: melodyhmm.runtime.executors.LocalExecutor
