# Round pitches to half tones.
defaults:
  - auto
  - _self_

steps_per_octave: 12
