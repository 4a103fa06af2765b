# The front end of the rank-order paper: 40 ms frames that overlap by half, below 1 kHz.
_target_: melodyhmm.features.trackers.autocorrelation.Autocorrelation
hop: 320
window_seconds: 0.04
low_pass_hz: 1000
voiced_share: 0.05
