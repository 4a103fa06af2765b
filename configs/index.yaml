defaults:
  - shared
  - _self_
  - executor: local
  - tracker: voices
  - frontend: half_tone
  - features: fft
  - model: auto
  - experiment: null

collection: null
include: null
exclude: null
prune: false
drop: null
