defaults:
  - shared
  - _self_
  - executor: local
  - tracker: lead

classifier: ???
clips: ???
format: table
output: null
