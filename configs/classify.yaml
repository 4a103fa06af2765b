# These are the defaults of `melodyhmm classify`. Run it with --help for an explanation of its keys.
defaults:
  - shared
  - _self_
  - executor: local
  - tracker: real_voices
  - network: null

classifier: ???
clips: ???
network: null
threshold: 0.01
format: table
output: null
overwrite: false
