# Brown's narrowed autocorrelation, with the classification paper's window and four shifts.
_target_: melodyhmm.features.trackers.narrowed_autocorrelation.NarrowedAutocorrelation
