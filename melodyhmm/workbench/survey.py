"""The state of the whole collection at one moment, and what the page asks of it: counts, doubts and summaries."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from statistics import fmean, median
from typing import Any

from melodyhmm.errors import FileError
from melodyhmm.results.segments import Segment
from melodyhmm.store.recordings import Recording
from melodyhmm.workbench.figures import Figure, FigureList
from melodyhmm.workbench.lessons import FigureTrial, Lesson
from melodyhmm.workbench.occurrences import FigureOccurrence, RecordingState

FIRST_MARKS = 3  # a figure with fewer needs more, whatever its trial says
_WEAK_F1 = 0.8  # on held-out marks; so with three marks, one mistake means that more are needed
# Held-out marks cannot show that a figure is also found where nobody has listened. Its proposals' mean probability can.
_WEAK_SURENESS = 0.7


@dataclass(frozen=True)
class Survey:
    """The figures, the latest lesson, and the state of each recording that has marks or proposals.

    A recording whose marks cannot be read has no state, and an error among the ``problems``.
    """

    figures: FigureList
    lesson: Lesson | None
    states: dict[Recording, RecordingState]
    problems: list[FileError]

    @cached_property
    def occurrences(self) -> list[FigureOccurrence]:
        """All occurrences, in order of file and time."""
        return [occurrence for state in self.states.values() for occurrence in state.occurrences]

    def occurrences_of(self, name: str) -> list[FigureOccurrence]:
        label = self.figures.named(name).name
        return [occurrence for occurrence in self.occurrences if occurrence.label == label]

    def proposals(self, name: str | None = None) -> list[Segment]:
        """List the proposals that have no answer yet, of one figure or of all."""
        label = None if name is None else self.figures.named(name).name
        return [own for state in self.states.values() for own in state.proposals if label in (None, own.label)]

    def figure_rows(self) -> list[dict[str, Any]]:
        """Describe each figure, with its numbers of marks and of proposals, and its result on held-out marks."""
        marks: Counter[str] = Counter()
        probabilities: dict[str, list[float]] = {}
        for occurrence in self.occurrences:
            if occurrence.probability is None:
                marks[occurrence.label] += 1
            else:
                probabilities.setdefault(occurrence.label, []).append(occurrence.probability)
        return [self._row(own, marks[own.name], probabilities.get(own.name, [])) for own in self.figures.figures]

    def summary_rows(self) -> list[dict[str, Any]]:
        """Give each figure's count, its lengths in seconds, and how often each figure comes next in its recording."""
        lengths: dict[str, list[float]] = {}
        for occurrence in self.occurrences:
            lengths.setdefault(occurrence.label, []).append(occurrence.end - occurrence.start)
        followers: dict[str, Counter[str]] = {}
        for state in self.states.values():
            for before, after in pairwise(state.occurrences):
                followers.setdefault(before.label, Counter())[after.label] += 1

        rows = []
        for figure in self.figure_rows():
            own = lengths.get(figure["name"], [])
            row = {"label": figure["name"], "count": len(own), "person": figure["marks"], "model": figure["proposals"]}
            for name, measure in (("shortest", min), ("median", median), ("longest", max)):
                row[name] = round(measure(own), 3) if own else None
            following = followers.get(figure["name"], Counter()).most_common()
            rows.append(row | {"followed_by": [{"label": label, "count": count} for label, count in following]})
        return rows

    def _row(self, figure: Figure, marks: int, probabilities: list[float]) -> dict[str, Any]:
        held_out = self._held_out(figure)
        sureness = round(fmean(probabilities), 3) if probabilities else None
        is_missed = held_out is not None and held_out["f1"] <= _WEAK_F1
        is_unsure = sureness is not None and sureness < _WEAK_SURENESS
        return {
            **figure._asdict(),
            "marks": marks,
            "proposals": len(probabilities),
            "sureness": sureness,
            "held_out": held_out,
            "needs_more": marks < FIRST_MARKS or is_missed or is_unsure,
        }

    def _held_out(self, figure: Figure) -> dict[str, Any] | None:
        """Describe a figure's trial. After a merge there is none, since no classifier has known the merged figure."""
        trials = self.lesson.trials if self.lesson else []
        own = [trial for trial in trials if trial.figure in (figure.number, *figure.merged)]
        if len(own) != 1 or not own[0].held_out:
            return None
        trial = own[0]
        rival = None if trial.taken_for is None else self.figures.names_by_number().get(trial.taken_for)
        counts = {"marks": trial.held_out, "found": trial.found, "false_alarms": trial.false_alarms}
        return counts | {"f1": round(_f1(trial), 3), "taken_for": rival}


def _f1(trial: FigureTrial) -> float:
    return 2 * trial.found / (trial.held_out + trial.found + trial.false_alarms)
