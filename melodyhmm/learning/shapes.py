"""How far a clip's pitch curve is from a class's examples, and whether the examples are ever that far from each other.

The examples also say how to measure. Where they agree closely, as an instrument's do, the strict distance counts, and
where they differ, as singers' do, the lenient one.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from melodyhmm.align.contours import contour, distances
from melodyhmm.errors import InputError, require_number
from melodyhmm.learning import pinned

_POINTS_A_SECOND = 8  # of a contour, enough for the notes of a long tune
_FEWEST_POINTS = 96  # enough for the turns of a short ornament
_MOST_POINTS = 320  # this bounds the time of a comparison
_ALL_STRICT = 0.15  # examples whose median strict distance from their class is this small are measured strictly
_ALL_LENIENT = 0.35  # those that lie this far apart are measured leniently
_LEAST_CENTRE = 0.08  # copies of one clip agree better than any two performances will
_LEAST_SPREAD = 0.15  # a share of the centre, for the same reason
_DOUBT = 0.5  # a share of the centre that is added to the least spread, and fades with the number of examples
_OWN_OVER_OTHER = 0.6  # a guess at a clip's distance from its own class, as a share of that from the next
_MOST_GUESSED_CENTRE = 0.25  # classes that are far apart say nothing of how alike one class's clips are
_MOST_DECOY_SOURCES = 24  # examples, each of which makes three decoys
_LEAST_DECOY_SPREAD = 0.08  # of the log distance, since so few decoys measure it roughly
_MOST_DECOY_SPREAD = 0.25
_SPREAD_BELOW = 0.16  # the quantile of a normal distribution that is one standard deviation under its mean
_SPREAD_ABOVE = 0.84  # and one above


@dataclass(frozen=True)
class Shapes:
    """The contours of each class's examples, and the way to measure a clip against them.

    Attributes:
        contours: ``[examples, points]``, pitch curves resampled to one length, in semitones around their means.
        classes: ``[examples]``, the number of each one's class, in rising order from 0.
        strictness: The weight of the strict distance, from 0 to 1. The lenient one has the rest.
        centre: The mean of a normal distribution of an example's distance from the rest of its class.
        spread: That distribution's standard deviation.
    """

    contours: NDArray
    classes: NDArray
    strictness: float = 0.5
    centre: float = 1.0
    spread: float = 1.0

    def __post_init__(self) -> None:
        require_number("strictness", self.strictness, 0, 1)
        require_number("centre", self.centre, 1e-6, 10)
        require_number("spread", self.spread, 1e-6, 10)
        # The kernel checks no bounds.
        shaped = self.contours.shape[:-1] == self.classes.shape and self.contours.ndim == 2
        if not (shaped and _FEWEST_POINTS <= self.points <= _MOST_POINTS and np.abs(self.contours).max() < 1000):
            raise InputError("the examples' contours are malformed")

    @property
    def points(self) -> int:
        return self.contours.shape[1]

    def distances(self, pitches: Sequence[NDArray]) -> NDArray:
        """Measure pitch curves, at any step and each with some pitch, against each class, as ``[clips, classes]``."""
        return self._class_distances(_contours_of(pitches, self.points))

    def of_class(self, label: int) -> "Shapes":
        """Keep only the examples of class number ``label``, as the one class."""
        return self._one_class(self.contours[self.classes == label])

    def nearest_examples(self, pitch: NDArray, label: int, most: int) -> "Shapes":
        """Keep only the ``most`` examples of class number ``label`` that are nearest to a curve, as the one class."""
        members = self.contours[self.classes == label]
        (logs,) = _log_distances(_contours_of([pitch], self.points), members)
        nearest = _mixed(logs, self.strictness).argsort()[:most]
        return self._one_class(members[nearest])

    def deviations(self, distance: NDArray) -> NDArray:
        """Return the number of spreads by which each distance exceeds a usual example's."""
        return (distance - self.centre) / self.spread

    @cached_property
    def decoys(self) -> NDArray:
        """``[2, classes]``: the centre and the spread of the log distance of music that is none of the classes.

        The examples upside down, backwards and both stand for that music, since they move as the figures do.
        """
        stride = math.ceil(len(self.contours) / _MOST_DECOY_SOURCES)
        sample = self.contours[::stride]
        backwards = sample[:, ::-1]
        logs = np.log(self._class_distances(np.concatenate((-sample, backwards, -backwards))))
        # The spread is that of the upper half, since a symmetrical figure is its own decoy.
        median, high = np.quantile(logs, (0.5, _SPREAD_ABOVE), axis=0)
        spread = np.clip(high - median, _LEAST_DECOY_SPREAD, _MOST_DECOY_SPREAD)
        return np.stack((median, spread))

    @property
    def distinctness(self) -> float:
        """The number of the decoys' spreads by which a class's own clips lie nearer, for the median class."""
        decoy_centres, decoy_spreads = self.decoys
        own = math.log(self.centre + self.spread)
        return float(np.median((decoy_centres - own) / decoy_spreads))

    def of_others(self, pitches: Sequence[NDArray]) -> "Shapes":
        """Put other curves in place of the examples, each as a class of its own, to be measured in the same way."""
        return replace(self, contours=_contours_of(pitches, self.points), classes=np.arange(len(pitches)))

    def _one_class(self, contours: NDArray) -> "Shapes":
        return replace(self, contours=contours, classes=np.zeros(len(contours), np.int64))

    def _class_distances(self, contours: NDArray) -> NDArray:
        """Measure ``[clips, points]`` contours against each class's nearest examples, as ``[clips, classes]``."""
        logs = _log_distances(contours, self.contours)
        by_class = [_mean_of_nearest(logs[:, self.classes == label]) for label in np.unique(self.classes)]
        return np.stack([_mixed(class_logs, self.strictness) for class_logs in by_class], 1)


def share_beyond(deviations: float) -> float:
    """Return the share of a normal distribution that lies more than so many standard deviations above its mean."""
    return math.erfc(deviations / math.sqrt(2)) / 2


def fit_shapes(classes: Sequence[Sequence[NDArray]], step: float, most: int, seed: int) -> Shapes:
    """Keep some clips of each class, and learn how far a clip lies from the others of its class.

    Args:
        classes: For each of one or more classes, its clips' ``[frames]`` MIDI numbers. Each must have some pitch.
        step: The seconds from one frame to the next.
        most: The most clips of a class to keep. Up to twice as many are measured.
        seed: Chooses the clips.
    """
    voiced_frames = [np.count_nonzero(~np.isnan(pitch)) for pitches in classes for pitch in pitches]
    seconds = np.median(voiced_frames) * step
    points = int(np.clip(seconds * _POINTS_A_SECOND, _FEWEST_POINTS, _MOST_POINTS))
    kept = []
    own_logs = []
    for pitches in classes:
        measured = np.random.default_rng(seed).permutation(len(pitches))[: 2 * most]
        contours = _contours_of([pitches[number] for number in measured], points)
        kept.append(contours[:most])
        own_logs += _logs_from_own_class(contours, most)

    sizes = [len(members) for members in kept]
    shapes = Shapes(np.concatenate(kept), np.repeat(np.arange(len(kept)), sizes))
    if not own_logs:
        return _with_guessed_scale(shapes)
    return _with_measured_scale(shapes, np.array(own_logs))


def _logs_from_own_class(contours: NDArray, most: int) -> list[NDArray]:
    """Measure each of a class's contours against the first ``most``, itself left out, as two log distances each."""
    logs = []
    for number, row in enumerate(_log_distances(contours, contours[:most])):
        others = row[np.arange(len(row)) != number]
        if len(others):
            logs.append(_mean_of_nearest(others))
    return logs


def _with_measured_scale(shapes: Shapes, own_logs: NDArray) -> Shapes:
    """Set the strictness, centre and spread from the examples' ``[examples, 2]`` log distances from their classes."""
    usual_strict_distance = np.exp(np.median(own_logs[:, 0]))
    strictness = float(np.interp(usual_strict_distance, (_ALL_STRICT, _ALL_LENIENT), (1, 0)))
    own_distances = _mixed(own_logs, strictness)
    # Quantiles are used, since a few examples are always badly tracked.
    low, median, high = np.quantile(own_distances, (_SPREAD_BELOW, 0.5, _SPREAD_ABOVE)).tolist()
    centre = max(median, _LEAST_CENTRE)
    least_spread = centre * (_LEAST_SPREAD + _DOUBT / len(own_distances))
    return replace(shapes, strictness=strictness, centre=centre, spread=max((high - low) / 2, least_spread))


def _with_guessed_scale(shapes: Shapes) -> Shapes:
    """Guess the centre and spread from the distances between classes, where each has a single example.

    A lone class is infinitely far from any other, and so gets the widest guess.
    """
    between = shapes._class_distances(shapes.contours)
    np.fill_diagonal(between, np.inf)
    guess = float(_OWN_OVER_OTHER * np.median(between.min(1)))
    centre = max(min(guess, _MOST_GUESSED_CENTRE), _LEAST_CENTRE)
    return replace(shapes, centre=centre, spread=_LEAST_SPREAD * centre)


def _contours_of(pitches: Sequence[NDArray], points: int) -> NDArray:
    """Resample pitch curves to ``[clips, points]``."""
    return np.array([contour(pitch, points) for pitch in pitches], np.float32).reshape(-1, points)


def _log_distances(contours: NDArray, examples: NDArray) -> NDArray:
    """Return ``[contours, examples, 2]``: the logs of the strict and of the lenient distance of each pair."""
    return np.log(pinned.DISTANCE_FLOOR + distances(contours, examples, pinned.LENIENCY))


def _mean_of_nearest(logs: NDArray) -> NDArray:
    """Average ``[..., examples, 2]`` log distances over the nearest few examples, to ``[..., 2]``."""
    return np.sort(logs, -2)[..., : pinned.NEAREST_SHAPES, :].mean(-2)


def _mixed(logs: NDArray, strictness: float) -> NDArray:
    """Join ``[..., 2]`` strict and lenient log distances into ``[...]`` distances, by a weighted geometric mean."""
    return np.exp(logs @ np.array([strictness, 1 - strictness]))
