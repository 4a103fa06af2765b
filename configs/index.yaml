defaults:
  - shared
  - _self_
  - executor: local
  - tracker: real_voices
  - frontend: auto
  - features: fft
  - model: auto
  - experiment: null

collection: null
include: null
exclude: null
prune: false
drop: null
