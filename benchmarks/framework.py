"""Time posteriors and one step of EM on one core, beside two libraries of ordinary HMMs. It needs the [bench] extra.

OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 python -m benchmarks.framework
"""

import copy

import numpy as np
import torch
from hmmlearn.hmm import GaussianHMM
from pomegranate.distributions import Normal
from pomegranate.hmm import DenseHMM

from benchmarks.common import in_turns, seconds
from melodyhmm import semimarkov as sm

LONGEST = 50  # frames in a segment
STAYING = 0.9  # the ordinary HMMs' probability that a state lasts one more frame


def equivalent_models(states: int) -> tuple[sm.SemiMarkovModel, GaussianHMM, DenseHMM]:
    """Build our model, hmmlearn's and pomegranate's, each with a unit Gaussian at 0, 1, 2 and so on."""
    means = np.arange(states, dtype=np.float32)[:, None]
    ones = np.ones((states, 1), np.float32)
    initial = ones[:, 0] / states
    to_others = (1 - np.eye(states, dtype=np.float32)) / (states - 1)
    durations = sm.GaussianDurations(torch.linspace(8, 24, states), torch.full((states,), 5.0), LONGEST)
    ours = sm.SemiMarkovModel(initial, to_others, durations, sm.GaussianEmissions(means, ones))

    sticky = STAYING * np.eye(states) + (1 - STAYING) * to_others
    hmmlearn = GaussianHMM(states, n_iter=1, init_params="")
    hmmlearn.startprob_ = initial
    hmmlearn.transmat_ = sticky
    hmmlearn.means_ = means.astype(float)
    hmmlearn.covars_ = ones.astype(float)

    distributions = [Normal(mean, [1.0], covariance_type="diag") for mean in means]
    pomegranate = DenseHMM(distributions, sticky.astype(np.float32), initial, initial, max_iter=1)
    return ours, hmmlearn, pomegranate


def compare(batch: int, frames: int, states: int) -> None:
    """Print our time for each task, and its ratio to each library's, on data that our model draws."""
    ours, hmmlearn, pomegranate = equivalent_models(states)
    sequences = [ours.sample(frames, torch.Generator().manual_seed(row))[0] for row in range(batch)]
    data = torch.stack(sequences).detach()
    end_to_end = data.flatten(0, 1).double().numpy()
    lengths = [frames] * batch

    tasks = {
        "posteriors": (
            lambda: ours.posteriors(data),
            lambda: hmmlearn.predict_proba(end_to_end, lengths),
            lambda: pomegranate.predict_proba(data),
        ),
        "a step of EM": (
            lambda: copy.deepcopy(ours).fit(data, monitor=sm.ConvergenceMonitor(1)),
            lambda: copy.deepcopy(hmmlearn).fit(end_to_end, lengths),
            lambda: copy.deepcopy(pomegranate).fit(data),
        ),
    }
    for name, works in tasks.items():
        for work in works:
            seconds(work, warm=False)
        our_time, hmmlearn_time, pomegranate_time = in_turns(*works, rounds=5)
        print(
            f"{name}, {batch} x {frames} frames, {states} states: {our_time:.4f} s, which is "
            f"{our_time / hmmlearn_time:.2f} times hmmlearn's time and "
            f"{our_time / pomegranate_time:.3f} times pomegranate's",
            flush=True,
        )


if __name__ == "__main__":
    torch.set_num_threads(1)
    compare(1, 20_000, 5)
    compare(16, 1_000, 16)
