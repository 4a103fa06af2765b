# @package _global_
# Train the VDHMM classification paper's model, with constants that suit real clips. Comments give the paper's values.
# For the model to the letter, use
# model=vdhmm_strict tracker=narrowed_autocorrelation tracker.hop=441 frontend=quarter_tone.
defaults:
  - override /tracker: narrowed_autocorrelation
  - override /frontend: quarter_tone
  - override /model: vdhmm_strict

tracker:
  hop: 441 # paper: not given; at 20 ms, its limits of 100 and 20 symbols are enough for slow notes
  clarity: 0.8 # paper: 0, so every frame has a pitch
trainer:
  settings:
    retune: true # paper: false, so steps are counted from a fixed frequency
    steady_edge: 0.08 # paper: 0, so an attack can be the first note
    hysteresis: 0.04 # paper: 0, so each frame is rounded alone
    shared_s_states: false # paper: true, so a skip or a step back keeps the written interval
    longest_repeat: 4 # paper: any group that the pattern is known to repeat
    min_spread: 3.0 # paper: not given; model=vdhmm_strict has 1 frame
    stray_cost: 20.0 # paper: 0, so a note may wander freely if it comes back
    note_reward: 5.0 # paper: 0, so the path with the fewest notes tends to win
    errors:
      one_step: 0.3 # paper: "small"; model=vdhmm_strict has 0.05
      two_steps: 0.15 # paper: 0
      other: 0.002 # paper: 0
  fitting:
    transition_prior: 10.0 # paper: 0, so a transition that no clip took is impossible
    duration_prior: 3.0 # paper: 0
