"""Posteriors and one step of EM on one core, beside two libraries of ordinary HMMs. It needs the [bench] extra.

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

LONGEST = 50


def compare(batch: int, frames: int, states: int) -> None:
    means, ones = np.arange(states, dtype=np.float32)[:, None], np.ones((states, 1), np.float32)
    first, moves = ones[:, 0] / states, (1 - np.eye(states, dtype=np.float32)) / (states - 1)
    durations = sm.GaussianDurations(torch.linspace(8, 24, states), torch.full((states,), 5.0), LONGEST)
    ours = sm.SemiMarkovModel(first, moves, durations, sm.GaussianEmissions(means, ones))
    data = torch.stack([ours.sample(frames, torch.Generator().manual_seed(row))[0] for row in range(batch)]).detach()

    sticky, flat, lengths = 0.9 * np.eye(states) + 0.1 * moves, data.flatten(0, 1).double().numpy(), [frames] * batch
    peer = GaussianHMM(states, n_iter=1, init_params="")
    peer.startprob_, peer.transmat_, peer.means_, peer.covars_ = first, sticky, means.astype(float), ones.astype(float)
    distributions = [Normal(mean, [1.0], covariance_type="diag") for mean in means]
    other = DenseHMM(distributions, sticky.astype(np.float32), first, first, max_iter=1)

    cases = {
        "posteriors": (
            lambda: ours.posteriors(data),
            lambda: peer.predict_proba(flat, lengths),
            lambda: other.predict_proba(data),
        ),
        "a step of EM": (
            lambda: copy.deepcopy(ours).fit(data, monitor=sm.ConvergenceMonitor(1)),
            lambda: copy.deepcopy(peer).fit(flat, lengths),
            lambda: copy.deepcopy(other).fit(data),
        ),
    }
    for name, works in cases.items():
        for work in works:
            seconds(work, warm=False)
        spent, hmmlearn, pomegranate = in_turns(*works, rounds=5)
        print(
            f"{name}, {batch} x {frames} frames, {states} states: {spent:.4f} s, which is {spent / hmmlearn:.2f} times "
            f"hmmlearn's time and {spent / pomegranate:.3f} times pomegranate's",
            flush=True,
        )


if __name__ == "__main__":
    torch.set_num_threads(1)
    compare(1, 20_000, 5)
    compare(16, 1_000, 16)
