# Score each pitch by its harmonics, with noise that is independent of the soloist: the query-by-melody paper's HIN.
defaults:
  - hsn
  - _self_

scaled_noise: false
