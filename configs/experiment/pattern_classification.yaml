# @package _global_
# The VDHMM classification paper's model, with constants that suit real clips. The paper's own stand beside them.
# To the letter, it is model=vdhmm_strict tracker=narrowed_autocorrelation tracker.hop=441 frontend=quarter_tone.
defaults:
  - override /tracker: narrowed_autocorrelation
  - override /frontend: quarter_tone
  - override /model: vdhmm_strict

tracker:
  hop: 441 # the paper gives no step; 20 ms makes its limits of 100 and 20 symbols fit slow notes
  clarity: 0.8 # 0: every frame has a pitch
trainer:
  settings:
    retune: true # false: steps are counted from a fixed frequency
    steady_edge: 0.08 # 0: an attack can be the first note
    hysteresis: 0.04 # 0: each frame is rounded alone
    shared_s_states: false # true: a skip or a step back keeps the written interval
    longest_repeat: 4 # any group that the pattern is known to repeat
    min_spread: 3.0 # no floor is given
    stray_cost: 20.0 # 0: a note may wander, if it comes back
    note_reward: 5.0 # 0: the path with the fewest notes tends to win
    errors:
      one_step: 0.3 # "small"
      two_steps: 0.15 # 0
      other: 0.002 # 0
  fitting:
    transition_prior: 10.0 # 0: a transition that no clip took is impossible
    duration_prior: 3.0 # 0
