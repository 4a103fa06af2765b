# @package _global_
# Run the rank-order paper's model, with its tracker and its values. As in the paper, a hit is a whole song.
defaults:
  - override /tracker: autocorrelation
  - override /frontend: half_tone
  - override /model: rank_order
  - override /chance@model.chance: rank_order_songs

model:
  whole_songs: true
