# Track one pitch by matching Brown's pattern of harmonics against a constant-Q transform.
_target_: melodyhmm.features.trackers.constant_q.ConstantQ
