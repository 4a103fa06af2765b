# @package _global_
# The VDHMM spotting paper's model, with constants that suit real playing. The paper's own stand beside them.
# To the letter, it is model=vdhmm_strict. For its Greek music, add frontend=quarter_tone.
defaults:
  - override /tracker: tolonen
  - override /frontend: half_tone
  - override /model: vdhmm_strict
  - override /chance@model.chance: melody_spotting

model:
  retune: true # false: steps are counted from a fixed frequency
  longest_transition: 0.7 # 0.04 s, which a breath or a tracker's error outlasts
  lengths:
    fluctuation: 0.4 # 0.2, and 0.5 for its Greek music
    transition_spread: 0.15 # not given; 0.5 to the letter
  errors:
    one_step: 0.001 # 0
    octave: 0.02 # 0
  open_ends: true # false: the first and last notes cannot be parts of longer ones
  stray_cost: 4.0 # 0: a note may wander, if it comes back
  # At the paper's cost, any path through the melody beats the end states, however far it must stretch.
  end_state_cost: 0.02 # 4.8 nats a symbol: all 121 are equally likely
  note_reward: 9.0 # 0
