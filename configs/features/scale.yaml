defaults:
  - fft
  - _self_

scale_only: true
