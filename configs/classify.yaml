defaults:
  - shared
  - _self_
  - executor: local
  - tracker: voices

classifier: ???
clips: ???
format: table
output: null
