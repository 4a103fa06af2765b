# The query-by-melody paper's harmonics with scaled noise.
_target_: melodyhmm.features.trackers.harmonic.HarmonicSalience
scaled_noise: true
harmonics: 20
lowest_hz: 110
highest_hz: 1800
