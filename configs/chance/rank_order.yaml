# Written by scripts/calibrate_chance.py.
_target_: melodyhmm.models.chance.Chance
written: [30.72, 1.581, -7.939, -10.5, -1.624, -28.39, -2.186, 8.405, 9.247, 2.617]
heard: [38.64, 2.441, -12.3, -15.21, 0.0, -40.84, -3.584, 16.06, 15.39, 0.0]
