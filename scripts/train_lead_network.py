"""Train the lead network on scenes from ``scripts.render_scenes``, mixed anew for every step.

python -m scripts.train_lead_network SCENES melodyhmm/frontend/lead_network.safetensors
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from numpy.random import Generator
from numpy.typing import NDArray
from safetensors.torch import load_file, save_file
from torch import Tensor

from melodyhmm.frontend.bands import HOP, SAMPLE_RATE, band_pitches, log_spectrum
from melodyhmm.frontend.trackers.lead.network import LeadNetwork

FRAMES = 100
SCENES_PER_STEP = 6
_FFT_SIZE = 40_960  # room for the excerpt and its reverberation
_TARGET_WIDTH = 0.25  # semitones
# The band's notes get a little of the target, so that an inner voice still ranks above a pitch that nobody plays.
_BAND_SHARE = 0.06


def _room_and_microphone(rng: Generator, reverberant: bool) -> Tensor:
    """A random frequency response, ``[_FFT_SIZE // 2 + 1]``."""
    hz = torch.fft.rfftfreq(_FFT_SIZE, 1 / SAMPLE_RATE).clamp(min=1)
    curve = np.interp(hz.log2(), np.linspace(5, 13, 9), rng.normal(0, 0.45, 9))
    response = torch.as_tensor(curve, dtype=torch.float32).exp() / (1 + (2 ** rng.uniform(5, 8) / hz) ** 2)
    if not reverberant:
        return response
    time = torch.arange(SAMPLE_RATE // 2) / SAMPLE_RATE
    echoes = torch.randn(len(time)) * torch.exp(-6.9 * time / rng.uniform(0.2, 1.6)) * (time > 0.008)
    return response * (1 + torch.fft.rfft(echoes / echoes.norm() * 10 ** rng.uniform(-1, 0), _FFT_SIZE))


def mix(rng: Generator, scenes: dict[str, NDArray], responses: list[Tensor]) -> tuple[Tensor, Tensor]:
    """One excerpt's samples, and its target distribution ``[FRAMES, BANDS + 1]``."""
    scene = rng.integers(len(scenes["lead"]))
    first = rng.integers(scenes["pitch"].shape[1] - FRAMES + 1)
    frames, span = slice(first, first + FRAMES), slice(first * HOP, (first + FRAMES) * HOP - 1)
    solo = rng.random() < 0.25
    band_gain = 0.0 if solo else 10 ** (rng.uniform(-8, 6) / 20 if scenes["sung"][scene] else rng.uniform(-8, 5) / 20)
    spectrum = torch.zeros(_FFT_SIZE // 2 + 1, dtype=torch.complex64)
    for stem, gain in (("lead", 1.0), ("band", band_gain)):
        samples = torch.as_tensor(scenes[stem][scene, span]).float()
        coloured = torch.fft.rfft(samples, _FFT_SIZE) * responses[rng.integers(len(responses))]
        spectrum += coloured * (gain * samples.norm() / (torch.view_as_real(coloured).norm() + 1e-6))
    if rng.random() < 0.25:
        spectrum[int(len(spectrum) * rng.uniform(0.4, 0.8)) :] = 0  # telephones and low bit rates
    samples = torch.fft.irfft(spectrum)[: FRAMES * HOP - 1]
    samples += torch.randn(len(samples)) * (samples.std() + 1e-4) * 10 ** rng.uniform(-3.5, -1)

    pitch = torch.as_tensor(scenes["pitch"][scene, frames])[:, None]
    lead = torch.exp(-0.5 * ((band_pitches() - pitch) / _TARGET_WIDTH) ** 2).nan_to_num()
    lead /= lead.sum(1, keepdim=True).clamp(min=1e-3)
    others = torch.as_tensor(scenes["roll"][scene, frames]).float() * (not solo)
    pitched = (1 - _BAND_SHARE * (not solo)) * lead + _BAND_SHARE * others / others.sum(1, keepdim=True).clamp(min=1)
    target = torch.cat((pitched, pitch.isnan()), 1)
    return samples, target / target.sum(1, keepdim=True).clamp(min=1e-3)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenes", type=Path)
    parser.add_argument("output", type=Path)
    parser.add_argument("--steps", type=int, default=12_000)
    parser.add_argument("--rate", type=float, default=4e-3, help="the peak learning rate")
    parser.add_argument("--start-from", type=Path, help="weights to go on from")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    rng = np.random.default_rng(arguments.seed)
    torch.manual_seed(arguments.seed)
    torch.set_flush_denormal(True)
    batches = [dict(np.load(path)) for path in sorted(arguments.scenes.glob("*.npz"))]
    responses = [_room_and_microphone(rng, reverberant=index % 2 == 0) for index in range(2000)]
    network = LeadNetwork()
    if arguments.start_from:
        network.load_state_dict(load_file(arguments.start_from))
    optimiser = torch.optim.AdamW(network.parameters(), weight_decay=0.02)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, arguments.rate, arguments.steps, pct_start=0.05)
    losses = []
    for step in range(1, arguments.steps + 1):
        excerpts = [mix(rng, batches[rng.integers(len(batches))], responses) for _ in range(SCENES_PER_STEP)]
        samples, targets = (torch.stack(column) for column in zip(*excerpts, strict=True))
        loss = -(network(log_spectrum(samples)) * targets).sum(-1).mean()
        optimiser.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 2.0)
        optimiser.step()
        schedule.step()
        losses.append(loss.item())
        if step % 250 == 0 or step == arguments.steps:
            print(f"step {step}: cross-entropy {np.mean(losses[-250:]):.3f}", flush=True)
            save_file({name: weights.contiguous() for name, weights in network.state_dict().items()}, arguments.output)


if __name__ == "__main__":
    main()
