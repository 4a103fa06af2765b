# The rank-order similarity. The weight and the tolerances are those that its paper's evolution strategy found.
defaults:
  - /chance@chance: rank_order
  - _self_

_target_: melodyhmm.searching.models.rank_order.RankOrder
tracker: ${tracker}
frontend: ${frontend}
