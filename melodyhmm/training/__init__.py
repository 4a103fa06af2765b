"""What ``melodyhmm train`` makes: the pattern classifier, note HMMs, and the rank-order model's weights."""
