# Run on the Dask cluster at executor.address=HOST:PORT. With no address, start one on this machine.
_target_: melodyhmm.runtime.cluster.DaskExecutor
