# Written by scripts/calibrate_chance.py.
_target_: melodyhmm.models.chance.Chance
ceiling: null
written:
  - [80.62, -19.31, -58.01, -24.38, -12.3, 17.25, 8.86, 1.767]
  - [4.395, -5.24, 4.522, -2.372, 1.28, -0.5688]
heard:
  - [-85.69, 14.23, 22.29, 67.36, 0.0, 0.0, -20.31, 0.0]
  - [4.433, -2.047, -0.1519, -2.732, 0.0, 0.0]
