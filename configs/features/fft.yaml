# For model=note_hmm, describe each frame by the FFT's bins between two pitches.
_target_: melodyhmm.features.note_features.SpectrumFeatures
