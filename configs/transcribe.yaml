# These are the defaults of `melodyhmm transcribe`. Run it with --help for an explanation of its keys.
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
transcriber: null
fineness: 0.5
format: table
output: null
overwrite: false
