# @package _global_
# The rank-order paper.
defaults:
  - override /tracker: autocorrelation
  - override /frontend: half_tone
  - override /model: rank_order
  - override /chance@model.chance: rank_order_songs

model:
  whole_songs: true
