# Brown's harmonic pattern on a constant-Q transform.
_target_: melodyhmm.features.trackers.constant_q.ConstantQ
