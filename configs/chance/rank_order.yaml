_target_: melodyhmm.models.chance.Chance
written: [[0,0,0,0,0,0,0,0],[0,0,0,0,0,0]]
heard: [[0,0,0,0,0,0,0,0],[0,0,0,0,0,0]]
