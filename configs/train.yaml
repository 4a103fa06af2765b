# These are the defaults of `melodyhmm train`. Run it with --help for an explanation of its keys.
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

examples: ???
labels: null
tier: null
background: null
unlabelled: auto
labels_a_class: null
inputs: auto
network: null
learning_rate: null
steps: null
output: ???
overwrite: false
folds: 5
seed: 0
format: table
run_dir: auto
