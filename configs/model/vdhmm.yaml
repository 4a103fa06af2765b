# The interval VDHMM with the tolerances that real playing needs. Costs are in nats.
defaults:
  - /chance@chance: vdhmm
  - _self_

_target_: melodyhmm.searching.models.vdhmm.model.IntervalVDHMM
tracker: ${tracker}
frontend: ${frontend}
retune: true
hysteresis: 0.015
lengths:
  _target_: melodyhmm.align.vdhmm.lengths.HeavyTailedLengths
  fluctuation: 0.3
  without_rhythm: 0.8
tempos: [0.7, 1.0, 1.4]
unknown_tempos: [0.3, 0.45, 0.67, 1.0, 1.5, 2.2, 3.3]
tempo_cost: 0.5
longest_transition: 0.3
errors:
  _target_: melodyhmm.align.vdhmm.graph.IntervalErrors
  one_step: 0.004
  two_steps: 0.0005
  octave: 0.05
  other: 0.0005
stray_cost: 4.0
note_reward: 3.0
open_ends: true
shared_s_states: false
end_states: false
