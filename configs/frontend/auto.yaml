# With no frontend= given: half tones, but quarter tones in a search by tempo or note_alignment.
_target_: melodyhmm.features.quantiser.Quantiser
