# The classification paper's procedure: one prototype, Gaussian durations, B fixed, and A, μ and σ re-estimated.
_target_: melodyhmm.learning.trainer.ClassifierTrainer
tracker: ${tracker}
frontend: ${frontend}
folds: ${folds}
seed: ${seed}
settings:
  _target_: melodyhmm.align.vdhmm.settings.PatternSettings
  errors:
    _target_: melodyhmm.align.vdhmm.graph.IntervalErrors
    one_step: 0.05
fitting:
  _target_: melodyhmm.learning.reestimation.Fitting
  tolerance: 0.001
