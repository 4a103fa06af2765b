"""Train a tracker's network on scenes from ``scripts.render_scenes``, mixed anew for every step.

    python -m scripts.train_network {lead,voices,real_voices} SCENES WEIGHTS.safetensors

Each starts from the weights of the one before it. It needs the ``train`` extra.
"""

import argparse
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from pytorch_optimizer import SOAP
from safetensors.torch import load_file, save_file
from torch import Tensor
from torch.nn import functional as F

from melodyhmm.features.bands import BANDS, fine_spectrum, log_spectrum
from melodyhmm.features.trackers.lead.network import LeadNetwork
from melodyhmm.features.trackers.lead.tracker import WEIGHTS as LEAD_WEIGHTS
from melodyhmm.features.trackers.voices.network import DeeperVoicesNetwork, VoicesNetwork
from melodyhmm.features.trackers.voices.tracker import WEIGHTS as VOICES_WEIGHTS
from scripts.rendering.mixing import Excerpt, Mixer
from scripts.rendering.teacher import ONSET_EMPHASIS

SCENES_PER_STEP = 6
_LOSS_WEIGHTS = (1.0, 0.12, 0.12)  # of the lead, the notes and the onsets
_REPORT_STEPS = 250


def from_lead_network() -> VoicesNetwork:
    """A network whose first head hears what the lead network does."""
    network, weights = VoicesNetwork(), load_file(LEAD_WEIGHTS)
    more_columns = network.lead.partials.in_features - weights["partials.weight"].shape[1]
    more_cells = network.lead.register.shape[3] - weights["register"].shape[3]
    weights["partials.weight"] = F.pad(weights["partials.weight"], (0, more_columns))
    weights["register"] = F.pad(weights["register"], (more_cells, 0, 0, 0), mode="replicate")
    network.lead.load_state_dict(weights)
    torch.nn.init.constant_(network.readout.bias, -3.0)
    return network


def from_voices_network() -> DeeperVoicesNetwork:
    """A network that hears what the voices network does, since its further layers add nothing yet."""
    network = DeeperVoicesNetwork()
    weights = {name: torch.zeros_like(values) for name, values in network.state_dict().items()}
    network.load_state_dict(weights | load_file(VOICES_WEIGHTS))
    return network


_STARTS: dict[str, Callable[[], LeadNetwork | VoicesNetwork]] = {
    "lead": LeadNetwork,
    "voices": from_lead_network,
    "real_voices": from_voices_network,
}


def losses(network: LeadNetwork | VoicesNetwork, batch: Excerpt) -> Tensor:
    """Each head's cross-entropy, in nats a frame."""
    if isinstance(network, LeadNetwork):
        return -(network(log_spectrum(batch.samples)) * batch.lead[..., -BANDS - 1 :]).sum(-1).mean()[None]
    heard = network(log_spectrum(batch.samples), fine_spectrum(batch.samples))
    lead = -F.pad(heard.lead, (0, 1)).log_softmax(-1) * batch.lead
    notes = F.binary_cross_entropy_with_logits(heard.notes, batch.roll[:, :, 0], reduction="none")
    onsets = F.binary_cross_entropy_with_logits(
        heard.onsets, batch.roll[:, :, 1], reduction="none", pos_weight=torch.tensor(ONSET_EMPHASIS)
    )
    return torch.stack([loss.sum(-1).mean() for loss in (lead, notes, onsets)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("network", choices=list(_STARTS))
    parser.add_argument("scenes", type=Path)
    parser.add_argument("output", type=Path)
    parser.add_argument("--steps", type=int, default=18_000)
    parser.add_argument("--rate", type=float, default=3e-3, help="the peak learning rate")
    parser.add_argument("--start-from", type=Path, help="weights of this network to go on from")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    torch.manual_seed(arguments.seed)
    torch.set_flush_denormal(True)
    mixer = Mixer(arguments.scenes, np.random.default_rng(arguments.seed))
    network = _STARTS[arguments.network]()
    if arguments.start_from:
        network.load_state_dict(load_file(arguments.start_from))
    optimiser = SOAP(network.parameters(), arguments.rate, weight_decay=0.01, precondition_frequency=20)
    schedule = torch.optim.lr_scheduler.LambdaLR(optimiser, lambda step: min(step / 100, 1 - step / arguments.steps))
    history = []
    for step in range(1, arguments.steps + 1):
        heads = losses(network, mixer.batch(SCENES_PER_STEP))
        optimiser.zero_grad()
        (heads @ torch.tensor(_LOSS_WEIGHTS[: len(heads)])).backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 3.0)
        optimiser.step()
        schedule.step()
        history.append(heads.tolist())
        if step % _REPORT_STEPS == 0 or step == arguments.steps:
            print(f"step {step}: cross-entropies {np.mean(history[-_REPORT_STEPS:], 0).round(3)}", flush=True)
            save_file({name: weights.contiguous() for name, weights in network.state_dict().items()}, arguments.output)


if __name__ == "__main__":
    main()
