# Written by scripts/calibrate_chance.py.
_target_: melodyhmm.models.chance.Chance
written: [18.57, 0.1741, -4.4, -0.09116, 4.273, -9.087, -0.1461, 1.409, -4.524, -3.925]
heard: [16.47, 0.128, -2.21, -2.333, 0.0, -10.65, -0.3541, 0.7344, -0.2136, 0.0]
