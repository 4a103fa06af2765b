# Train as the classification paper does. Each class has one prototype and Gaussian durations.
# The transitions A and the durations' μ and σ are re-estimated, and the emissions B stay fixed.
# The VDHMMs are its only scorer. It has no networks, and so it labels recordings by searching them.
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
