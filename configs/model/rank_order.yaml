# The rank-order similarity, with the values that its paper's evolution strategy found.
defaults:
  - /chance@chance: rank_order
  - _self_

_target_: melodyhmm.models.rank_order.RankOrder
tracker: ${tracker}
frontend: ${frontend}
pitch_weight: 0.9
pitch_tolerance: 1
duration_tolerance: 1
distance_penalty: 1.0
candidates: 200
weights: null # a file from `melodyhmm train model=rank_order`
