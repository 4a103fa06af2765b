# Written by scripts/calibrate_chance.py.
_target_: melodyhmm.models.chance.Chance
ceiling: null
written:
  - [11.26, -1.476, 10.27, -2.77, -7.046, 3.106, -1.039, 1.538]
  - [0.5364, -0.6038, -0.1222, -0.1748, 0.2435, -0.0523]
heard:
  - [8.734, -0.9205, 10.83, -1.792, 0.0, 0.0, -1.505, 0.0]
  - [0.2455, -0.6145, -0.0093, 0.0578, 0.0, 0.0]
