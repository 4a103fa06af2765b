"""A committee as the details and the arrays of its file. ``legacy.py`` reads what only earlier versions have.

Nothing in a file chooses code to run. It can name only our own trackers and inputs, and the user gives any other part.
"""

import dataclasses
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import nn

from melodyhmm.align.vdhmm.graph import IntervalErrors
from melodyhmm.align.vdhmm.pattern import PatternModel
from melodyhmm.align.vdhmm.settings import PatternSettings
from melodyhmm.errors import FileError, InputError, require_number
from melodyhmm.features.analyser import Analyser
from melodyhmm.features.quantiser import Quantiser
from melodyhmm.features.trackers import built_in_trackers
from melodyhmm.io.files import PathLike
from melodyhmm.io.stored import Stored
from melodyhmm.learning import pinned
from melodyhmm.learning.committee import Committee
from melodyhmm.learning.decoding import DecodingWeights
from melodyhmm.learning.ensemble import Ensemble
from melodyhmm.learning.inputs.base import Inputs
from melodyhmm.learning.inputs.choices import KINDS
from melodyhmm.learning.labeller import CALIBRATIONS, Labeller
from melodyhmm.learning.networks import NetworkMaker, name_of, new_network
from melodyhmm.learning.scorers import ExemplarScorer, NetworkScorer, Scorer, ShapeScorer, VdhmmScorer
from melodyhmm.learning.shapes import Shapes
from melodyhmm.semimarkov import LogNormalDurations, SemiMarkovCRF

VERSION = 4
MOST_NETWORKS = 1000  # so that a damaged file cannot ask for all the memory


class OwnPartMissing(FileError):
    """The classifier was trained with a tracker or a network of the user's own, which was not given."""


def as_stored(committee: Committee) -> Stored:
    """Lay out a committee in the newest format."""
    details: dict[str, Any] = {
        "labels": committee.labels,
        "tracker": _tracker_details(committee.tracker),
        "weights": committee.weights,
    }
    arrays: dict[str, NDArray] = {}
    for scorer in committee.scorers.values():
        own = _stored_scorer(scorer)
        details |= own.details
        arrays |= own.arrays
    if committee.background:
        arrays["background"] = committee.background.contours
    if isinstance(committee.labeller, Labeller):
        own = _stored_labeller(committee.labeller)
        details |= own.details
        arrays |= own.arrays
    return Stored(details, arrays)


def _tracker_details(tracker: Analyser) -> dict[str, Any]:
    name = type(tracker).__name__
    if built_in_trackers().get(name) is type(tracker):
        return {"name": name, "settings": vars(tracker)}
    return {"fingerprint": tracker.fingerprint}


def _stored_scorer(scorer: Scorer) -> Stored:
    if isinstance(scorer, VdhmmScorer):
        first = scorer.models[0]
        frontend = dataclasses.asdict(scorer.frontend)
        tables: dict[str, NDArray] = {}
        for number, model in enumerate(scorer.models):
            tables |= {f"{number}.{name}": table.cpu().numpy() for name, table in model.tables().items()}
        return Stored(
            {"frontend": frontend, "step": first.step, "settings": dataclasses.asdict(first.settings)}, tables
        )
    if isinstance(scorer, ExemplarScorer):
        return Stored({}, {"exemplars": scorer.table})
    if isinstance(scorer, ShapeScorer):
        shapes = scorer.shapes
        distribution = {"strictness": shapes.strictness, "centre": shapes.centre, "spread": shapes.spread}
        return Stored({"shapes": distribution}, {"contours": shapes.contours, "contour_classes": shapes.classes})
    assert isinstance(scorer, NetworkScorer)
    return Stored({"scoring_networks": len(scorer.ensemble.networks)}, {})  # they are the labeller's first


def _stored_labeller(labeller: Labeller) -> Stored:
    ensemble = labeller.ensemble
    details = {
        "inputs": {part.name: vars(part) for part in ensemble.inputs.parts},
        "step": ensemble.inputs.step,
        "networks": len(ensemble.networks),
        "own_network": ensemble.own_network,
        "longest": len(labeller.decoder.durations.frames),
        "calibration": labeller.calibration,
    }
    arrays = _weights_of(ensemble.networks, "networks.") | _weights_of(labeller.decoder, "decoder.")
    return Stored({"labeller": details}, arrays)


def _weights_of(module: nn.Module, prefix: str) -> dict[str, NDArray]:
    """List a module's weights, with their names after a ``prefix``."""
    return {name: tensor.cpu().numpy() for name, tensor in module.state_dict(prefix=prefix).items()}


def read_committee(path: PathLike, stored: Stored, tracker: Analyser | None, network: NetworkMaker | None) -> Committee:
    """Build the committee of a file of the newest format.

    ``tracker`` and ``network`` are used only if it was trained with the user's own, and must then be the same.
    """
    details = stored.details
    scorers = read_pitch_scorers(stored)
    labeller = _read_labeller(path, stored, network) if "labeller" in details else None
    if labeller and "scoring_networks" in details:
        require_number("scoring_networks", details["scoring_networks"], 1, len(labeller.ensemble.networks), whole=True)
        scoring = labeller.ensemble.networks[: details["scoring_networks"]]
        scorers["networks"] = NetworkScorer(dataclasses.replace(labeller.ensemble, networks=scoring))
    weights = {name: float(weight) for name, weight in dict(details["weights"]).items()}
    if not all(0 < weight < np.inf for weight in weights.values()):
        raise InputError("a scorer's weight is not a positive number")
    if not weights or not weights.keys() <= scorers.keys():
        raise InputError("the weights do not fit the scorers")
    committee = Committee(read_labels(stored), read_tracker(path, stored, tracker), scorers, weights, labeller)
    committee.background = read_background(stored, committee.shapes)
    return committee


def read_labels(stored: Stored) -> list[str]:
    labels = [str(label) for label in stored.details["labels"]]
    if not labels:
        raise InputError("no classes")
    return labels


def read_tracker(path: PathLike, stored: Stored, given: Analyser | None) -> Analyser:
    """Build the file's tracker if it is one of ours, and otherwise check that the ``given`` one is the same."""
    details = stored.details["tracker"]
    if "name" in details:
        return built_in_trackers()[details["name"]](**details["settings"])
    if given is None or given.fingerprint != details["fingerprint"]:
        problem = f"it was trained with your own tracker, {details['fingerprint']}; give the same as tracker="
        raise OwnPartMissing(path, problem)
    return given


def read_pitch_scorers(stored: Stored) -> dict[str, Scorer]:
    """Build those of the VDHMMs, the exemplars and the shapes that a file has. Every version stores them alike."""
    details, arrays = stored
    classes = len(details["labels"])
    scorers: dict[str, Scorer] = {}
    if "frontend" in details:
        scorers["vdhmms"] = _read_vdhmms(stored)
    if "exemplars" in arrays:
        scorers["exemplars"] = ExemplarScorer(arrays["exemplars"], classes, details["step"])
    if "shapes" in details:
        scorers["shapes"] = ShapeScorer(Shapes(arrays["contours"], arrays["contour_classes"], **details["shapes"]))
        if np.unique(arrays["contour_classes"]).tolist() != list(range(classes)):
            raise InputError("the examples' contours do not fit the classes")
    return scorers


def _read_vdhmms(stored: Stored) -> VdhmmScorer:
    details, arrays = stored
    frontend = Quantiser(**details["frontend"])
    errors = IntervalErrors(**details["settings"]["errors"])
    settings = PatternSettings(**details["settings"] | {"errors": errors})
    require_number("step", details["step"], 1e-3, 1)
    models = []
    for number, label in enumerate(details["labels"]):
        tables = _tensors_under(f"{number}.", arrays)
        # The kernels check no bounds, so the shapes are checked here.
        states = len(tables["kinds"])
        shapes = {"transitions": (states, states + 1), "emissions": (states, 2 * frontend.widest_interval + 1)}
        if any(table.shape != shapes.get(name, (states,)) or table.isnan().any() for name, table in tables.items()):
            raise InputError(f"the tables of class {label} do not fit together")
        models.append(PatternModel(tables, settings, details["step"]))
    return VdhmmScorer(models, frontend)


def read_background(stored: Stored, shapes: Shapes | None) -> Shapes | None:
    """Build the background's curves, each a class of its own, to be measured as the ``shapes`` are."""
    if shapes is None or "background" not in stored.arrays:
        return None
    contours = stored.arrays["background"]
    return dataclasses.replace(shapes, contours=contours, classes=np.arange(len(contours)))


def _read_labeller(path: PathLike, stored: Stored, given: NetworkMaker | None) -> Labeller:
    details = stored.details["labeller"]
    classes = len(stored.details["labels"])
    require_number("networks", details["networks"], 1, MOST_NETWORKS, whole=True)
    require_number("step", details["step"], 1e-3, 100)
    if details["calibration"] not in CALIBRATIONS:
        raise InputError("the labeller's calibration is unknown")
    own_network = details["own_network"]
    if own_network is not None and (given is None or name_of(given) != own_network):
        problem = f"it was trained with your own network, {own_network}; give the same as network._target_= or network="
        raise OwnPartMissing(path, problem)

    parts = [KINDS[name](**fields) for name, fields in dict(details["inputs"]).items()]
    inputs = Inputs(tuple(parts), details["step"])
    maker = None if own_network is None else given
    try:
        networks = nn.ModuleList(new_network(maker, inputs.columns, classes, 0) for _ in range(details["networks"]))
    except InputError as error:  # the user's class is at fault, and not the file
        raise OwnPartMissing(path, str(error)) from None
    try:
        fill(networks, "networks.", stored.arrays)
    except RuntimeError:
        if own_network is None:
            raise
        raise OwnPartMissing(
            path, f"the weights that it has for {own_network} do not fit that class as it is now"
        ) from None
    decoder = blank_decoder(DecodingWeights(torch.zeros(classes + 1)), classes, details["longest"])
    fill(decoder, "decoder.", stored.arrays)
    return Labeller(Ensemble(inputs, networks, own_network), decoder, details["calibration"])


def blank_decoder(network: nn.Module, classes: int, longest: int) -> SemiMarkovCRF:
    """Make a decoder of the right sizes, to be filled."""
    require_number("longest", longest, 1, pinned.LONGEST_FRAMES, whole=True)
    ones = torch.ones(2 * classes + 1)
    durations = LogNormalDurations(ones, ones, longest)
    return SemiMarkovCRF(ones, ones.outer(ones), durations, network, background=range(classes, len(ones)))


def fill(module: nn.Module, prefix: str, arrays: dict[str, NDArray]) -> None:
    """Give a module the arrays whose names start with ``prefix`` as its weights, and put it in evaluation mode."""
    state = _tensors_under(prefix, arrays)
    if not all((tensor < torch.inf).all() for tensor in state.values()):  # minus infinity forbids a transition
        raise InputError("a network's weights are not finite")
    module.load_state_dict(state)
    module.eval()


def _tensors_under(prefix: str, arrays: dict[str, NDArray]) -> dict[str, torch.Tensor]:
    names = [name for name in arrays if name.startswith(prefix)]
    return {name.removeprefix(prefix): torch.from_numpy(arrays[name]) for name in names}
