# @package _global_
# The note-HMM paper: C4 to G5, in the written key. Add features=pitch or features=scale for its other recognisers.
defaults:
  - override /model: note_hmm

features:
  lowest_pitch: 60
  highest_pitch: 84
model:
  lowest_pitch: 60
  highest_pitch: 79
  all_keys: false
  rests_between: false
  frame_limit: null
  by_file: true
