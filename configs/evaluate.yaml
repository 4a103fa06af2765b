# These are the defaults of `melodyhmm evaluate`. Run it with --help for an explanation of its keys.
defaults:
  - shared
  - _self_
  - executor: local
  - tracker: real_voices
  - network: null
  - frontend: auto
  - features: fft
  - model: auto
  - optional trainer: ${model}
  - experiment: null

set: ???
labels: null
tier: null
background: null
unlabelled: auto
labels_a_class: null
inputs: auto
network: null
learning_rate: null
steps: null
queries: queries
top: 100
bpm: null
threshold: 0.01
exact: false
exclude_self: false
folds: 0
seed: 0
format: table
output: null
overwrite: false
run_dir: auto
