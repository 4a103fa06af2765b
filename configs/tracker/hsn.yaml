# The query-by-melody paper's harmonics with scaled noise.
_target_: melodyhmm.features.trackers.harmonic.HarmonicSalience
