defaults:
  - auto
  - _self_

steps_per_octave: 24
