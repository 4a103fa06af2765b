# The classification paper's procedure: one prototype, Gaussian durations, B fixed, and A, μ and σ re-estimated.
_target_: melodyhmm.classify.trainer.ClassifierTrainer
tracker: ${tracker}
frontend: ${frontend}
folds: ${folds}
seed: ${seed}
settings:
  _target_: melodyhmm.models.vdhmm.settings.PatternSettings
  longest_z: 2.0 # 100 symbols of 20 ms
  longest_s: 0.4 # 20 symbols
  min_spread: 1.0
  detour: 0.05
  longest_repeat: 2
  errors:
    _target_: melodyhmm.models.vdhmm.graph.IntervalErrors
    one_step: 0.05
fitting:
  _target_: melodyhmm.classify.reestimation.Fitting
  iterations: 40
  tolerance: 0.001
  candidates: 12
  fix_transitions: false
