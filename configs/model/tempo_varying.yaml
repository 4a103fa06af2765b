# The query-by-melody paper's variable tempo (VT): every frame counts alike, and speed has no cost.
defaults:
  - tempo
  - _self_

judge: null
weight_exponent: 1.0
tempo:
  haste: 0.0
  start_cost: ${.move_cost}
