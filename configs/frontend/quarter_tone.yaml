# Round pitches to quarter tones, for microtonal music.
defaults:
  - auto
  - _self_

steps_per_octave: 24
