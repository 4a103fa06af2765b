_target_: melodyhmm.runtime.executors.LocalExecutor
