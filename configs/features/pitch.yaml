# For model=note_hmm, describe each frame by its pitch alone.
_target_: melodyhmm.features.note_features.PitchFeature
