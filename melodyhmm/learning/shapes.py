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

_POINTS_A_SECOND, _FEWEST_POINTS, _MOST_POINTS = 8, 96, 320
_ALL_STRICT, _ALL_LENIENT = 0.15, 0.35  # the examples' median strict distance from their own class
_LEAST_CENTRE = 0.08  # copies of one clip agree better than any two performances will
_LEAST_SPREAD, _DOUBT = 0.15, 0.5  # shares of the centre; the doubt fades with the number of examples
_OWN_OVER_OTHER, _MOST_GUESSED_CENTRE = 0.6, 0.25
_DECOYS, _DECOY_SPREADS = 24, (0.08, 0.25)


@dataclass(frozen=True)
class Shapes:
    """``centre`` and ``spread`` are the normal distribution of an example's distance from the rest of its class."""

    contours: NDArray  # [examples, points]
    classes: NDArray  # [examples], in rising order from 0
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
        """``[clips, classes]``, for pitch curves at any step."""
        logs = _log_distances(_contours_of(pitches, self.points), self.contours)
        return np.stack([self._mixed(_nearest(logs[:, self.classes == label])) for label in np.unique(self.classes)], 1)

    def of_class(self, label: int) -> "Shapes":
        """Only the examples of class number ``label``, as the one class."""
        return replace(
            self, contours=self.contours[self.classes == label], classes=self.classes[self.classes == label] * 0
        )

    def nearest_examples(self, pitch: NDArray, label: int, most: int) -> "Shapes":
        """Only the ``most`` examples of class number ``label`` that are nearest to a curve, as the one class."""
        members = self.contours[self.classes == label]
        order = self._mixed(_log_distances(_contours_of([pitch], self.points), members)[0]).argsort()[:most]
        return replace(self, contours=members[order], classes=np.zeros(len(order), np.int64))

    def deviations(self, distance: NDArray) -> NDArray:
        """By how many spreads a distance exceeds a usual example's."""
        return (distance - self.centre) / self.spread

    @cached_property
    def decoys(self) -> NDArray:
        """``[2, classes]``: the centre and the spread of the log distance of music that is none of the classes.

        That is the examples upside down, backwards and both, which move as the figures do.
        """
        sample = self.contours[:: -(-len(self.contours) // _DECOYS)]
        logs = _log_distances(np.concatenate((-sample, sample[:, ::-1], -sample[:, ::-1])), self.contours)
        by_class = [np.log(self._mixed(_nearest(logs[:, self.classes == label]))) for label in np.unique(self.classes)]
        # The upper half, since a symmetrical figure is its own decoy.
        median, high = np.quantile(by_class, (0.5, 0.84), axis=1)
        return np.stack((median, np.clip(high - median, *_DECOY_SPREADS)))

    @property
    def distinctness(self) -> float:
        """By how many of the decoys' spreads a class's own clips lie nearer, for the median class."""
        return float(np.median((self.decoys[0] - math.log(self.centre + self.spread)) / self.decoys[1]))

    def of_others(self, pitches: Sequence[NDArray]) -> "Shapes":
        """Other curves, each as a class of its own, to be measured in the same way."""
        return replace(self, contours=_contours_of(pitches, self.points), classes=np.arange(len(pitches)))

    def _mixed(self, logs: NDArray) -> NDArray:
        return np.exp(logs @ np.array([self.strictness, 1 - self.strictness]))


def share_beyond(deviations: float) -> float:
    """The share of a normal distribution, such as that of a class's own clips, that deviates as much."""
    return math.erfc(deviations / math.sqrt(2)) / 2


def fit_shapes(classes: Sequence[Sequence[NDArray]], step: float, most: int, seed: int) -> Shapes:
    """Keep up to ``most`` clips a class, and measure each clip against those of its class, itself left out."""
    seconds = np.median([np.count_nonzero(~np.isnan(pitch)) for pitches in classes for pitch in pitches]) * step
    points = int(np.clip(seconds * _POINTS_A_SECOND, _FEWEST_POINTS, _MOST_POINTS))
    kept, own_logs = [], []
    for pitches in classes:
        order = np.random.default_rng(seed).permutation(len(pitches))[: 2 * most]
        contours = _contours_of([pitches[at] for at in order], points)
        kept.append(contours[:most])
        for at, row in enumerate(_log_distances(contours, kept[-1])):
            if len(others := row[np.arange(len(row)) != at]):
                own_logs.append(_nearest(others))
    shapes = Shapes(np.concatenate(kept), np.repeat(np.arange(len(kept)), [len(members) for members in kept]))
    if own_logs:
        logs = np.array(own_logs)
        usual = np.exp(np.median(logs[:, 0]))
        shapes = replace(shapes, strictness=float(np.interp(usual, (_ALL_STRICT, _ALL_LENIENT), (1, 0))))
        within = shapes._mixed(logs)
    else:  # with one clip a class, only the distances between classes give a scale
        between = shapes.distances([pitches[0] for pitches in classes])
        np.fill_diagonal(between, np.inf)
        within = np.minimum(_OWN_OVER_OTHER * np.median(between.min(1), keepdims=True), _MOST_GUESSED_CENTRE)
        return replace(shapes, centre=(centre := max(float(within[0]), _LEAST_CENTRE)), spread=_LEAST_SPREAD * centre)
    # Quantiles, since a few examples are always badly tracked.
    low, median, high = np.quantile(within, (0.16, 0.5, 0.84)).tolist()
    centre = max(median, _LEAST_CENTRE)
    return replace(shapes, centre=centre, spread=max((high - low) / 2, centre * (_LEAST_SPREAD + _DOUBT / len(within))))


def _contours_of(pitches: Sequence[NDArray], points: int) -> NDArray:
    return np.array([contour(pitch, points) for pitch in pitches], np.float32).reshape(-1, points)


def _log_distances(contours: NDArray, examples: NDArray) -> NDArray:
    return np.log(pinned.DISTANCE_FLOOR + distances(contours, examples, pinned.LENIENCY))


def _nearest(logs: NDArray) -> NDArray:
    """``[..., examples, 2]`` to ``[..., 2]``."""
    return np.sort(logs, -2)[..., : pinned.NEAREST_SHAPES, :].mean(-2)
