# Tolonen and Karjalainen's model, as section 5 of the spotting paper sets it: a 50 ms window every 5 ms.
_target_: melodyhmm.features.trackers.tolonen.Tolonen
