# Track one pitch by Brown's narrowed autocorrelation, with the classification paper's window and its four shifts.
_target_: melodyhmm.features.trackers.narrowed_autocorrelation.NarrowedAutocorrelation
