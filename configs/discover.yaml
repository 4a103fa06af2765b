# These are the defaults of `melodyhmm discover`. Run it with --help for an explanation of its keys.
defaults:
  - shared
  - _self_
  - executor: local
  - tracker: real_voices
  - frontend: auto
  - features: fft
  - model: auto
  - experiment: null

collection: ???
include: null
exclude: null
top: 10
shortest: null
longest: null
format: table
output: null
overwrite: false
