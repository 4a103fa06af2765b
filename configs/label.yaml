# These are the defaults of `melodyhmm label`. Run it with --help for an explanation of its keys.
defaults:
  - shared
  - _self_
  - executor: local
  - tracker: real_voices
  - network: null
  - frontend: auto
  - features: fft
  - model: auto
  - experiment: null

query: ???
query_track: null
bpm: null
collection: ???
include: null
exclude: null
network: null
threshold: null
order: time
top: null
labels: null
tier: null
format: table
output: null
overwrite: false
