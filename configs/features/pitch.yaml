_target_: melodyhmm.frontend.note_features.PitchFeature
lowest_pitch: 36
highest_pitch: 96
