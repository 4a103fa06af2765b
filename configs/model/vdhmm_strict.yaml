# @package _global_
# The spotting paper to the letter, with its tracker.
defaults:
  - /chance@model.chance: vdhmm_strict
  - _self_
  - override /tracker: tolonen

model:
  _target_: melodyhmm.searching.models.vdhmm.model.IntervalVDHMM
  tracker: ${tracker}
  frontend: ${frontend}
  lengths:
    _target_: melodyhmm.align.vdhmm.lengths.GaussianLengths
  errors:
    _target_: melodyhmm.align.vdhmm.graph.IntervalErrors
