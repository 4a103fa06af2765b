"""Where the classes and keys that released configs name have gone.

Users' copied configs and run folders hold the old ``_target_`` paths. An index knows a tracker by its first path.
"""

_PREFIX = "melodyhmm."
# Each class, and its released paths, the oldest first. One that ends in a dot is a module, and lacks the class's name.
_MOVED = {
    "align.tempo.TempoDistribution": ("models.tempo_chain.TempoLaw", "models.tempo.chain.TempoLaw"),
    "classify.reestimation.Fitting": ("training.reestimation.", "training.classifier.reestimation."),
    "classify.trainer.ClassifierTrainer": ("training.classifier_trainer.", "training.classifier.trainer."),
    "features.note_features.PitchFeature": ("frontend.note_features.",),
    "features.note_features.SpectrumFeatures": ("frontend.note_features.",),
    "features.quantiser.Quantiser": ("frontend.quantiser.",),
    "features.trackers.autocorrelation.Autocorrelation": (
        "frontend.periodicity.",
        "frontend.trackers.autocorrelation.",
    ),
    "features.trackers.constant_q.ConstantQ": ("frontend.constant_q.", "frontend.trackers.constant_q."),
    "features.trackers.harmonic.HarmonicSalience": ("frontend.salience.", "frontend.trackers.harmonic."),
    "features.trackers.lead.tracker.LeadSalience": ("frontend.salience.", "frontend.trackers.lead.tracker."),
    "features.trackers.narrowed_autocorrelation.NarrowedAutocorrelation": (
        "frontend.periodicity.",
        "frontend.trackers.narrowed_autocorrelation.",
    ),
    "features.trackers.tolonen.Tolonen": ("frontend.periodicity.", "frontend.trackers.tolonen."),
    "features.trackers.voices.tracker.VoicesSalience": ("frontend.trackers.voices.tracker.",),
    "models.note_hmm.model.NoteHMM": ("models.note_hmm.",),
    "models.tempo.TempoModel": ("models.tempo.model.",),
    "models.vdhmm.graph.IntervalErrors": ("models.interval_graph.",),
    "models.vdhmm.lengths.GaussianLengths": ("models.note_lengths.",),
    "models.vdhmm.lengths.HeavyTailedLengths": ("models.note_lengths.",),
    "models.vdhmm.model.IntervalVDHMM": ("models.vdhmm.",),
    "models.vdhmm.settings.PatternSettings": ("models.pattern.",),
    "runtime.cluster.DaskExecutor": ("retrieval.executors.", "retrieval.cluster."),
    "runtime.executors.LocalExecutor": ("retrieval.executors.",),
    "searching.rerank.learned.LearnedReranker": ("models.tempo.judge.Judge",),
    "searching.rerank.singing.Singing": ("models.singing.",),
    "searching.retrieve.prefilter.Prefilter": ("models.tempo.sifting.Sieve",),
    "searching.significance.Chance": ("models.chance.",),
    "training.note_hmm.NoteHMMTrainer": ("training.note_hmm_trainer.",),
    "training.rank_order.RankOrderTuner": ("training.rank_order_tuner.",),
}
_CURRENT = {
    _PREFIX + old + new.rpartition(".")[2] * old.endswith("."): _PREFIX + new
    for new, released in _MOVED.items()
    for old in released
}
_FIRST = {new: old for old, new in reversed(_CURRENT.items())}
# By class: the released names of its arguments, and theirs now.
_RENAMED = {
    f"{_PREFIX}models.tempo.TempoModel": {"sieve": "prefilter", "judge": "reranker"},
    f"{_PREFIX}searching.retrieve.prefilter.Prefilter": {"places_an_hour": "candidates_an_hour"},
}


def current_path(path: str) -> str:
    return _CURRENT.get(path, path)


def renamed_arguments(path: str) -> dict[str, str]:
    return _RENAMED.get(current_path(path), {})


def first_module(cls: type) -> str:
    """The module in which ``cls`` was first released."""
    first = _FIRST.get(f"{cls.__module__}.{cls.__qualname__}")
    return first.rpartition(".")[0] if first else cls.__module__
