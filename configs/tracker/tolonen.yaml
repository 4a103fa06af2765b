# Tolonen and Karjalainen's model, as section 5 of the spotting paper sets it: a 50 ms window every 5 ms.
_target_: melodyhmm.features.trackers.tolonen.Tolonen
sample_rate: 24000
hop: 120
window_seconds: 0.05
low_hz: 70
crossover_hz: 1000
high_hz: 10000
compression: 0.7
