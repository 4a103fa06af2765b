"""Where the classes that released configs name have gone.

Users' copied configs and run folders hold the old ``_target_`` paths. An index knows a tracker by its first path.
"""

_PREFIX = "melodyhmm."
# A released path, and the module that holds the class now.
_MOVED = {
    "frontend.constant_q.ConstantQ": "frontend.trackers.constant_q",
    "frontend.periodicity.Autocorrelation": "frontend.trackers.autocorrelation",
    "frontend.periodicity.NarrowedAutocorrelation": "frontend.trackers.narrowed_autocorrelation",
    "frontend.periodicity.Tolonen": "frontend.trackers.tolonen",
    "frontend.salience.HarmonicSalience": "frontend.trackers.harmonic",
    "frontend.salience.LeadSalience": "frontend.trackers.lead.tracker",
    "models.interval_graph.IntervalErrors": "models.vdhmm.graph",
    "models.note_hmm.NoteHMM": "models.note_hmm.model",
    "models.note_lengths.GaussianLengths": "models.vdhmm.lengths",
    "models.note_lengths.HeavyTailedLengths": "models.vdhmm.lengths",
    "models.pattern.PatternSettings": "models.vdhmm.settings",
    "models.tempo.TempoModel": "models.tempo.model",
    "models.tempo_chain.TempoLaw": "models.tempo.chain",
    "models.vdhmm.IntervalVDHMM": "models.vdhmm.model",
    "retrieval.executors.DaskExecutor": "retrieval.cluster",
    "training.classifier_trainer.ClassifierTrainer": "training.classifier.trainer",
    "training.note_hmm_trainer.NoteHMMTrainer": "training.note_hmm",
    "training.rank_order_tuner.RankOrderTuner": "training.rank_order",
    "training.reestimation.Fitting": "training.classifier.reestimation",
}
_CURRENT = {_PREFIX + old: f"{_PREFIX}{module}.{old.rpartition('.')[2]}" for old, module in _MOVED.items()}
_FIRST = {new: old for old, new in reversed(_CURRENT.items())}


def current_path(path: str) -> str:
    return _CURRENT.get(path, path)


def first_module(cls: type) -> str:
    """The module in which ``cls`` was first released."""
    first = _FIRST.get(f"{cls.__module__}.{cls.__qualname__}")
    return first.rpartition(".")[0] if first else cls.__module__
