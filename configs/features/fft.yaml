_target_: melodyhmm.features.note_features.SpectrumFeatures
lowest_pitch: 36
highest_pitch: 96
scale_only: false
