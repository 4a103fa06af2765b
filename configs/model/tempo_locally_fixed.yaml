# The paper's locally fixed tempo (LFT): one tempo for each occurrence.
defaults:
  - tempo_varying
  - _self_

tempo:
  step: 0.05
  farthest_move: 0.0
  start_cost: 0.0
