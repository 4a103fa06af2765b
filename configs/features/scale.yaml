# For model=note_hmm, describe each frame by only those bins that hold a note of the tempered scale.
defaults:
  - fft
  - _self_

scale_only: true
