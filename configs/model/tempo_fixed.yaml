# The paper's fixed tempo (FT): the written lengths as they are.
defaults:
  - tempo_locally_fixed
  - _self_

tempo:
  octaves: 0.0
