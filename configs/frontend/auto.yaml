# Let the task choose the steps. A search by tempo or note_alignment takes quarter tones, and all else half tones.
_target_: melodyhmm.features.quantiser.Quantiser
