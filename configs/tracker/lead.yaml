# A small network that follows the leading voice through an accompaniment.
_target_: melodyhmm.features.trackers.lead.tracker.LeadSalience
