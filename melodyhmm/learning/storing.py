"""A classifier's networks as the details and the arrays of its file, from format version 3."""

from typing import Any

import torch
from numpy.typing import NDArray
from torch import nn

from melodyhmm.errors import InputError, require_number
from melodyhmm.io.stored import Stored
from melodyhmm.learning.clip_opinion import ClipOpinion
from melodyhmm.learning.labeller import LONGEST_FRAMES, FrameScorer, Labeller
from melodyhmm.learning.networks import ClipNetwork, FrameNetwork, blank
from melodyhmm.semimarkov import LogNormalDurations, SemiMarkovCRF

_MOST_NETWORKS = 1000


def stored_networks(opinion: ClipOpinion | None, labeller: Labeller | None) -> Stored:
    details, arrays = dict[str, Any](), dict[str, NDArray]()
    if opinion:
        details["clip_networks"] = vars(opinion) | {"networks": len(opinion.networks)}
        arrays |= _arrays("clips.", opinion.networks)
    if labeller:
        settings = {name: setting for name, setting in vars(labeller).items() if name != "model"}
        sizes = {"networks": len(labeller.potentials.networks), "longest": len(labeller.model.durations.frames)}
        details["labeller"] = settings | sizes
        arrays |= _arrays("labeller.", labeller.model)
    return Stored(details, arrays)


def read_clip_opinion(stored: Stored, classes: int) -> ClipOpinion | None:
    if (details := stored.details.get("clip_networks")) is None:
        return None
    require_number("networks", details["networks"], 1, _MOST_NETWORKS, whole=True)
    networks = nn.ModuleList(blank(ClipNetwork, classes) for _ in range(details["networks"]))
    _fill("clips.", networks, stored.arrays)
    return ClipOpinion(networks, float(details["log_length"]), bool(details["dynamics"]), float(details["weight"]))


def read_labeller(stored: Stored, classes: int) -> Labeller | None:
    if (details := stored.details.get("labeller")) is None:
        return None
    require_number("networks", details["networks"], 1, _MOST_NETWORKS, whole=True)
    require_number("longest", details["longest"], 1, LONGEST_FRAMES, whole=True)
    require_number("step", details["step"], 1e-3, 100)
    potentials = FrameScorer(
        [blank(FrameNetwork, classes) for _ in range(details["networks"])], torch.zeros(classes + 1)
    )
    ones = torch.ones(2 * classes + 1)
    durations = LogNormalDurations(ones, ones, details["longest"])
    model = SemiMarkovCRF(ones, ones.outer(ones), durations, potentials, range(classes, len(ones)))
    _fill("labeller.", model, stored.arrays)
    return Labeller(model, float(details["step"]), bool(details["dynamics"]), bool(details["from_clips"]))


def _arrays(prefix: str, module: nn.Module) -> dict[str, NDArray]:
    return {name: tensor.detach().cpu().numpy() for name, tensor in module.state_dict(prefix=prefix).items()}


def _fill(prefix: str, module: nn.Module, arrays: dict[str, NDArray]) -> None:
    state = {
        name.removeprefix(prefix): torch.from_numpy(array) for name, array in arrays.items() if name.startswith(prefix)
    }
    if not all(tensor.isfinite().all() for tensor in state.values()):
        raise InputError("a network's weights are not finite")
    module.load_state_dict(state)
    module.eval()
