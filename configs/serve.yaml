# These are the defaults of `melodyhmm serve`. Run it with --help for an explanation of its keys.
defaults:
  - shared
  - _self_
  - executor: local
  - tracker: real_voices
  - network: null
  - frontend: auto
  - features: fft
  - model: auto
  - trainer: auto
  - experiment: null

collection: ???
include: null
exclude: null
network: null
marks: auto
transcriber: null
host: 127.0.0.1
port: 8000
top: 10
bpm: null
threshold: 0.01
exact: false
inputs: auto
learning_rate: null
steps: null
folds: 0
seed: 0
