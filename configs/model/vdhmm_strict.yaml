# @package _global_
# The spotting paper to the letter, with its tracker.
defaults:
  - /chance@model.chance: vdhmm_strict
  - _self_
  - override /tracker: tolonen

model:
  _target_: melodyhmm.models.vdhmm.model.IntervalVDHMM
  tracker: ${tracker}
  frontend: ${frontend}
  lengths:
    _target_: melodyhmm.models.vdhmm.lengths.GaussianLengths
    fluctuation: 0.2
    without_rhythm: 1.0
  longest_transition: 0.04
  errors:
    _target_: melodyhmm.models.vdhmm.graph.IntervalErrors
    one_step: 0.0 # 1.0 lets every S-state emit the intervals on either side too, as section 3 suggests
  shared_s_states: true
  end_states: true
  pruned: true
