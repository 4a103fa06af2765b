# @package _global_
# The VDHMM spotting paper's cello experiment. For its Greek music, add frontend=quarter_tone model.lengths.fluctuation=0.5.
defaults:
  - override /tracker: tolonen
  - override /frontend: half_tone
  - override /model: vdhmm_strict
