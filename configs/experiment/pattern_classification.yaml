# @package _global_
# The VDHMM classification paper.
defaults:
  - override /tracker: narrowed_autocorrelation
  - override /frontend: quarter_tone
  - override /model: vdhmm_strict

tracker:
  hop: 441 # the paper gives no step; 20 ms makes its limits of 100 and 20 symbols fit slow notes
