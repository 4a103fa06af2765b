# Adapt the transcriber to recordings with note labels.
_target_: melodyhmm.learning.notes.trainer.TranscriberTrainer
tracker: ${tracker}
folds: ${folds}
seed: ${seed}
