# @package _global_
# Run the VDHMM spotting paper's model, with constants that suit real playing. Comments give the paper's own values.
# For the model to the letter, use model=vdhmm_strict. For the paper's Greek music, add frontend=quarter_tone.
defaults:
  - override /tracker: tolonen
  - override /frontend: half_tone
  - override /model: vdhmm_strict
  - override /chance@model.chance: melody_spotting

model:
  retune: true # paper: false, so steps are counted from a fixed frequency
  longest_transition: 0.7 # paper: 0.04 s, which a breath or a tracker's error outlasts
  lengths:
    fluctuation: 0.4 # paper: 0.2, and 0.5 for its Greek music
    transition_spread: 0.15 # paper: not given; model=vdhmm_strict has 0.5
  errors:
    one_step: 0.001 # paper: 0
    octave: 0.02 # paper: 0
  open_ends: true # paper: false, so the first and last notes cannot be parts of longer ones
  stray_cost: 4.0 # paper: 0, so a note may wander freely if it comes back
  # At the paper's cost, any path through the melody beats the end states, however far it must stretch.
  end_state_cost: 0.02 # paper: 4.8 nats a symbol, since all 121 symbols are equally likely
  note_reward: 9.0 # paper: 0
