# Brown's narrowed autocorrelation, with the classification paper's window and four shifts.
_target_: melodyhmm.features.trackers.narrowed_autocorrelation.NarrowedAutocorrelation
sample_rate: 22050
hop: 220
window: 1024
shifts: 4
clarity: 0.0 # from 0 to 1; a frame that is less periodic has no pitch
