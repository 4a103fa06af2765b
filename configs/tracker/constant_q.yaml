# Brown's harmonic pattern on a constant-Q transform.
_target_: melodyhmm.features.trackers.constant_q.ConstantQ
bins_per_octave: 24
cycles: 17
harmonics: 6
