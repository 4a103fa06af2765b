# Written by scripts/calibrate_chance.py.
_target_: melodyhmm.models.chance.Chance
written: [10.78, -0.08678, -2.719, -3.096, 1.671, -0.5514, -0.009037, 0.2182, -0.01087, -0.06748]
heard: [8.728, -0.1689, -2.014, -2.278, 0.0, -0.5279, -0.007326, 0.1783, 0.03056, 0.0]
