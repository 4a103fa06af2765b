# Track one pitch below 1 kHz by autocorrelation, as the rank-order paper does. Frames of 40 ms overlap by half.
_target_: melodyhmm.features.trackers.autocorrelation.Autocorrelation
