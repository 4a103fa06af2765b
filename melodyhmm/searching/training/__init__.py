"""What every trainer shares, and the trainers of the papers' note HMMs and rank-order weights."""
