_target_: melodyhmm.features.note_features.PitchFeature
