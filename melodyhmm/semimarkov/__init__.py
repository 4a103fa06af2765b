"""Semi-Markov (variable-duration hidden Markov) models as ``torch.nn.Module``s. Nothing here knows of music.

``functional`` has the inference as plain functions of tensors, and the three models are built on it. The names in
``__all__`` are public, and the other submodules are private. ``docs/framework.md`` has examples.
"""

from melodyhmm.semimarkov import functional
from melodyhmm.semimarkov.crf import SemiMarkovCRF
from melodyhmm.semimarkov.durations.base import Durations
from melodyhmm.semimarkov.durations.counting import NegativeBinomialDurations, PoissonDurations
from melodyhmm.semimarkov.durations.location_scale import GaussianDurations, LogNormalDurations, LogStudentDurations
from melodyhmm.semimarkov.durations.tabular import TabularDurations
from melodyhmm.semimarkov.emissions.base import Emissions
from melodyhmm.semimarkov.emissions.categorical import CategoricalEmissions
from melodyhmm.semimarkov.emissions.full_gaussian import FullGaussianEmissions
from melodyhmm.semimarkov.emissions.gaussian import GaussianEmissions
from melodyhmm.semimarkov.emissions.mixture import GaussianMixtureEmissions
from melodyhmm.semimarkov.emissions.poisson import PoissonEmissions
from melodyhmm.semimarkov.model import SemiMarkovModel
from melodyhmm.semimarkov.monitor import ConvergenceMonitor
from melodyhmm.semimarkov.recursions.trellis import Segmentation
from melodyhmm.semimarkov.vdhmm import VDHMM

__all__ = [
    "VDHMM",
    "CategoricalEmissions",
    "ConvergenceMonitor",
    "Durations",
    "Emissions",
    "FullGaussianEmissions",
    "GaussianDurations",
    "GaussianEmissions",
    "GaussianMixtureEmissions",
    "LogNormalDurations",
    "LogStudentDurations",
    "NegativeBinomialDurations",
    "PoissonDurations",
    "PoissonEmissions",
    "Segmentation",
    "SemiMarkovCRF",
    "SemiMarkovModel",
    "TabularDurations",
    "functional",
]
