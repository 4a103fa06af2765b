# These are the defaults of `melodyhmm search`. Run it with --help for an explanation of its keys.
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
query_start: null
query_end: null
query_track: null
collection: ???
include: null
exclude: null
network: null
top: 10
bpm: null
threshold: 0.01
false_discovery_rate: null
exact: false
exclude_self: false
format: table
output: null
overwrite: false
clips_to: null
