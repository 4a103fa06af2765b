defaults:
  - half_tone
  - _self_

steps_per_octave: 24
