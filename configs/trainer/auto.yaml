# With the default model, train the default classifier.
defaults:
  - vdhmm
