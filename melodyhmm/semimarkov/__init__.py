"""Semi-Markov (variable-duration hidden Markov) models as ``torch.nn.Module``s. Nothing here knows of music.

The names in ``__all__`` are public; the submodules are private. ``docs/framework.md`` has an example.
"""

from melodyhmm.semimarkov.durations import (
    Durations,
    GaussianDurations,
    LogNormalDurations,
    LogStudentDurations,
    PoissonDurations,
    TabularDurations,
)
from melodyhmm.semimarkov.emissions import CategoricalEmissions, Emissions, GaussianEmissions
from melodyhmm.semimarkov.model import SemiMarkovModel
from melodyhmm.semimarkov.monitor import ConvergenceMonitor
from melodyhmm.semimarkov.recursions.trellis import Segmentation

__all__ = [
    "CategoricalEmissions",
    "ConvergenceMonitor",
    "Durations",
    "Emissions",
    "GaussianDurations",
    "GaussianEmissions",
    "LogNormalDurations",
    "LogStudentDurations",
    "PoissonDurations",
    "Segmentation",
    "SemiMarkovModel",
    "TabularDurations",
]
