defaults:
  - shared
  - _self_
  - executor: local
  - tracker: real_voices

classifier: ???
clips: ???
threshold: 0.01
format: table
output: null
overwrite: false
