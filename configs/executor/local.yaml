_target_: melodyhmm.retrieval.executors.LocalExecutor
