# A small network that follows the leading voice through an accompaniment.
_target_: melodyhmm.features.trackers.lead.tracker.LeadSalience
floor: 0.005
neighbour: 0.3
hold: 0.95
doubt: 0.1
flatness: 1.5
