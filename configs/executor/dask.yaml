_target_: melodyhmm.runtime.cluster.DaskExecutor
