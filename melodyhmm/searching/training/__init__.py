"""This package trains the HMMs of ``model=note_hmm``, and tunes the settings of ``model=rank_order``."""
