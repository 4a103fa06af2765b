# Follow the leading voice through an accompaniment, with a small network. Inner voices are not heard.
_target_: melodyhmm.features.trackers.lead.tracker.LeadSalience
