# Track one pitch by Tolonen and Karjalainen's model. The window is 50 ms and the step 5 ms, as in section 5 of the
# spotting paper.
_target_: melodyhmm.features.trackers.tolonen.Tolonen
