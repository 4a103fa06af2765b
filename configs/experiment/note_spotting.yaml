# @package _global_
# Run the note-HMM paper's model to the letter: the notes from C4 to G5, in the written key. Comments give the values of
# plain model=note_hmm. This is the paper's FFT recogniser. Add features=pitch or features=scale for the other two.
defaults:
  - override /model: note_hmm

features:
  lowest_pitch: 60
  highest_pitch: 84
model:
  lowest_pitch: 60
  highest_pitch: 79
  all_keys: false # default: true
  rests_between: false # default: true
  frame_limit: null # default: 6 nats
  chance: null # the null model is of the default's scores; without it, every pass through the melody is a match
  by_file: true # default: false, so each frame is normalised alone
