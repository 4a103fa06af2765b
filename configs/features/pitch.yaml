_target_: melodyhmm.features.note_features.PitchFeature
lowest_pitch: 36
highest_pitch: 96
