_target_: melodyhmm.frontend.note_features.SpectrumFeatures
lowest_pitch: 36
highest_pitch: 96
scale_only: false
