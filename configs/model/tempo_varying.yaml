# The query-by-melody paper's variable tempo (VT): each note is one term (section 3.2), and speed has no cost.
defaults:
  - tempo
  - _self_

reranker: null
prefilter: null
ornaments: null
shortlist: 40
surroundings: 0.6
as_written: true
weight_exponent: 0.0
tempo:
  haste: 0.0
  start_cost: ${.move_cost}
