# @package _global_
defaults:
  - override /tracker: tolonen
  - override /frontend: half_tone
  - override /model: vdhmm_strict

model:
  retune: true
  longest_transition: 0.7
  lengths:
    fluctuation: 0.5
