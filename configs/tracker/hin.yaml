# The query-by-melody paper's harmonics with independent noise.
defaults:
  - hsn
  - _self_

scaled_noise: false
