"""The old and the new paths of the classes, and names of the arguments, that have changed since a release.

Users' copied configs and run folders hold the old ``_target_`` paths. An index knows a tracker by the path that it was
first released under.
"""

_PREFIX = "melodyhmm."
# Each class's path today, and its paths in earlier releases, the oldest first. An old path that ends in a dot is a
# module, in which the class had the same name as now.
_MOVED = {
    "align.tempo.TempoDistribution": ("models.tempo_chain.TempoLaw", "models.tempo.chain.TempoLaw"),
    "learning.reestimation.Fitting": ("training.reestimation.", "training.classifier.reestimation."),
    "learning.trainer.ClassifierTrainer": ("training.classifier_trainer.", "training.classifier.trainer."),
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
    "searching.models.note_hmm.model.NoteHMM": ("models.note_hmm.",),
    "searching.models.tempo.TempoModel": ("models.tempo.model.",),
    "align.vdhmm.graph.IntervalErrors": ("models.interval_graph.",),
    "align.vdhmm.lengths.GaussianLengths": ("models.note_lengths.",),
    "align.vdhmm.lengths.HeavyTailedLengths": ("models.note_lengths.",),
    "searching.models.vdhmm.model.IntervalVDHMM": ("models.vdhmm.",),
    "align.vdhmm.settings.PatternSettings": ("models.pattern.",),
    "runtime.cluster.DaskExecutor": ("retrieval.executors.", "retrieval.cluster."),
    "runtime.executors.LocalExecutor": ("retrieval.executors.",),
    "searching.rerank.learned.LearnedReranker": ("models.tempo.judge.Judge",),
    "searching.rerank.singing.Singing": ("models.singing.",),
    "searching.retrieve.prefilter.Prefilter": ("models.tempo.sifting.Sieve",),
    "searching.significance.Chance": ("models.chance.",),
    "searching.training.note_hmm.NoteHMMTrainer": ("training.note_hmm_trainer.",),
    "searching.training.rank_order.RankOrderTuner": ("training.rank_order_tuner.",),
}
# Modules and packages that moved with all their classes. A module stands before the package that it was in.
_MOVED_MODULES = {
    "classify.learning.": "learning.network_training.",
    "classify.": "learning.",
    "models.vdhmm.graph.": "align.vdhmm.graph.",
    "models.vdhmm.lengths.": "align.vdhmm.lengths.",
    "models.vdhmm.settings.": "align.vdhmm.settings.",
    "models.": "searching.models.",
    "training.": "searching.training.",
}
# By class: the released names of its arguments, and theirs now.
_RENAMED = {
    f"{_PREFIX}searching.models.tempo.TempoModel": {"sieve": "prefilter", "judge": "reranker"},
    f"{_PREFIX}searching.retrieve.prefilter.Prefilter": {"places_an_hour": "candidates_an_hour"},
}


def _released_paths(path: str) -> list[str]:
    """List in full the paths that the class at ``path`` had, the oldest first. ``path`` lacks the package's name."""
    class_name = path.rpartition(".")[2]
    paths = [old + class_name if old.endswith(".") else old for old in _MOVED.get(path, ())]
    return [_PREFIX + old for old in paths]


_CURRENT = {old: _PREFIX + new for new in _MOVED for old in _released_paths(new)}


def current_path(path: str) -> str:
    """Return today's path of the class that a released config names. Any other path comes back unchanged."""
    if path in _CURRENT:
        return _CURRENT[path]
    for old, new in _MOVED_MODULES.items():
        if path.startswith(_PREFIX + old):
            return _PREFIX + new + path.removeprefix(_PREFIX + old)
    return path


def renamed_arguments(path: str) -> dict[str, str]:
    """Map the released names of a class's arguments to those that they have today."""
    return _RENAMED.get(current_path(path), {})


def first_module(cls: type) -> str:
    """Return the module in which ``cls`` was first released."""
    path = f"{cls.__module__}.{cls.__qualname__}"
    released = _released_paths(path.removeprefix(_PREFIX)) if path.startswith(_PREFIX) else []
    return released[0].rpartition(".")[0] if released else cls.__module__
