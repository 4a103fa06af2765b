_target_: melodyhmm.features.quantiser.Quantiser
steps_per_octave: 12
lowest_hz: 55.0
widest_interval: 60
