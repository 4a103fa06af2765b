"""The network that scores frames: ours, or the user's own.

A *maker* is a class or a function that builds one, as ``maker(inputs=columns, outputs=columns)``. The network maps
``[batch, frames, inputs]`` features to ``[batch, frames, outputs]`` logits: one for each class, one for none of them,
and one for a boundary.
"""

import json
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn

from melodyhmm.errors import InputError, printable
from melodyhmm.features.frame_network import FrameNetwork, seeded

NetworkMaker = Callable[..., nn.Module]
_TRIED_FRAMES = 23  # a prime, on which a network that needs a multiple of some stride fails


def new_network(maker: NetworkMaker | None, inputs: int, classes: int, seed: int) -> nn.Module:
    """Make an untrained network, in evaluation mode. With no ``maker``, it is ours.

    Raises:
        InputError: If the user's network cannot be made, or does not give logits of the right shape.
    """
    if maker is None:
        return seeded(partial(FrameNetwork, inputs, classes + 2), seed).eval()
    try:
        return seeded(partial(_made_and_tried, maker, inputs, classes + 2), seed)
    except Exception as error:  # the user's code may raise anything
        reason, _, _ = (str(error) or _type_name(error)).partition("\n")
        contract = "it is made with inputs= and outputs=, and maps [batch, frames, inputs] to [batch, frames, outputs]"
        raise InputError(printable(f"network {name_of(maker)}: {reason}; {contract}")) from None


def _made_and_tried(maker: NetworkMaker, inputs: int, outputs: int) -> nn.Module:
    """Make the user's network and run it once, which also gives any lazy layers their weights."""
    network = maker(inputs=inputs, outputs=outputs).eval()
    with torch.no_grad():
        logits = network(torch.zeros(2, _TRIED_FRAMES, inputs))
    if not isinstance(logits, Tensor):
        raise TypeError(f"it gave a {_type_name(logits)}, and not a tensor")
    shape = list(logits.shape)
    if shape != [2, _TRIED_FRAMES, outputs]:
        raise ValueError(f"it gave {shape} for {[2, _TRIED_FRAMES, inputs]}, with outputs={outputs}")
    if not any(parameter.requires_grad for parameter in network.parameters()):
        raise ValueError("it has no weights to train")
    return network


def name_of(maker: NetworkMaker) -> str:
    """Describe a maker with its arguments, as in ``MyNetwork(width=64)``. Its module may move, and is left out."""
    keywords = maker.keywords if isinstance(maker, partial) else {}
    function = maker.func if isinstance(maker, partial) else maker
    arguments = [f"{key}={json.dumps(keywords[key], default=_type_name)}" for key in sorted(keywords)]
    return f"{getattr(function, '__name__', _type_name(function))}({', '.join(arguments)})"


def _type_name(value: object) -> str:
    return type(value).__name__
