# Score each pitch by its harmonics, with noise that scales with the soloist: the query-by-melody paper's HSN.
_target_: melodyhmm.features.trackers.harmonic.HarmonicSalience
