# The front end of the rank-order paper: 40 ms frames that overlap by half, below 1 kHz.
_target_: melodyhmm.features.trackers.autocorrelation.Autocorrelation
