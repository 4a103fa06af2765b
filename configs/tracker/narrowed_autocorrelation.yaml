# Brown's narrowed autocorrelation, with the classification paper's window and four shifts.
_target_: melodyhmm.frontend.trackers.narrowed_autocorrelation.NarrowedAutocorrelation
sample_rate: 22050
hop: 220
window: 1024
shifts: 4
