defaults:
  - vdhmm
