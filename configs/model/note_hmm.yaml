# Note HMMs beside a filler network. Choose its features with features=pitch, fft or scale.
defaults:
  - /chance@chance: note_hmm
  - _self_

_target_: melodyhmm.searching.models.note_hmm.model.NoteHMM
tracker: ${features}
