_target_: melodyhmm.runtime.cluster.DaskExecutor
address: null # of a scheduler; null starts a cluster on this machine
timeout: 30
worker_timeout: 3600
