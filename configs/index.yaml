# These are the defaults of `melodyhmm index`. Run it with --help for an explanation of its keys.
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
