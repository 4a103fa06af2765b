# @package _global_
# The rank-order paper.
defaults:
  - override /tracker: autocorrelation
  - override /frontend: half_tone
  - override /model: rank_order

model:
  whole_songs: true
