# @package _global_
# The query-by-melody paper's best: variable tempo, and harmonics with scaled noise.
defaults:
  - override /tracker: hsn
  - override /model: tempo_varying
