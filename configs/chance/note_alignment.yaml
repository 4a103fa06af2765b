# Written by scripts/calibrate_chance.py.
_target_: melodyhmm.models.chance.Chance
written: [24.35, 0.2171, -4.818, -5.577, 4.467, -20.05, -0.3714, 1.802, 3.447, -1.761]
heard: [8.928, -0.04907, 0.8728, -3.247, 0.0, -5.317, -0.3701, -2.925, 2.394, 0.0]
