"""The trainers of the papers' note HMMs and rank-order weights."""
