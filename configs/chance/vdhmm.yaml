_target_: melodyhmm.models.chance.Chance
written: [10,0,0,0,0,-10,0,0,0,0]
heard: [10,0,0,0,0,-10,0,0,0,0]
