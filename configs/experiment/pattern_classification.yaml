# @package _global_
defaults:
  - override /tracker: narrowed_autocorrelation
  - override /frontend: quarter_tone
  - override /model: vdhmm_strict

tracker:
  hop: 441 # the paper gives no step; 20 ms makes its limits of 100 and 20 symbols fit slow notes
  clarity: 0.8
trainer:
  settings:
    retune: true
    steady_edge: 0.08
    shared_s_states: false
    longest_repeat: 4
