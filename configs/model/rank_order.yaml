# The rank-order similarity. The weight and the tolerances are those that its paper's evolution strategy found.
defaults:
  - /chance@chance: rank_order
  - _self_

_target_: melodyhmm.models.rank_order.RankOrder
tracker: ${tracker}
frontend: ${frontend}
pitch_weight: 0.9
pitch_tolerance: 1
duration_tolerance: 1
distance_penalty: 1.0 # ours, which is no penalty; the paper gives no value
candidates: 200 # ours too
whole_songs: false # true ranks files, as the paper does
weights: null # a file from `melodyhmm train model=rank_order`
