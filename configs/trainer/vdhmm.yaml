# The default classifier: a hidden tempo, several prototypes a class, learned emissions and exemplars.
_target_: melodyhmm.training.classifier.trainer.ClassifierTrainer
tracker: ${tracker}
frontend: ${frontend}
folds: ${folds}
seed: ${seed}
exemplars: 12
exemplar_weight: 70.0
settings:
  _target_: melodyhmm.models.vdhmm.settings.PatternSettings
  retune: true
  hysteresis: 0.05
  longest_z: 5.0
  longest_s: 0.3
  heavy_tails: true
  min_spread: 0.2
  tempo_octaves: 1.4
  tempo_step: 0.28
  detour: 0.05
  shared_s_states: false
  stray_cost: 20.0
  note_reward: 5.0
  filler_cost: 8.0
  errors:
    _target_: melodyhmm.models.vdhmm.graph.IntervalErrors
    one_step: 0.6
    two_steps: 0.2
    octave: 0.01
    other: 0.002
fitting:
  _target_: melodyhmm.training.classifier.reestimation.Fitting
  iterations: 10
  tolerance: 0.05
  prototypes: 3
  candidates: 7
  transition_prior: 10.0
  emission_prior: 20.0
  duration_prior: 5.0
  fix_transitions: false
