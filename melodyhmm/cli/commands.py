"""One function for each command. Each takes a config that has passed ``check_usage``."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from operator import attrgetter

from omegaconf import DictConfig

from melodyhmm import jobs
from melodyhmm.cli import indexing
from melodyhmm.cli.comparison import RecordedRun, compare_runs, scored_items
from melodyhmm.cli.delivery import deliver
from melodyhmm.cli.destination import EDITOR_FORMATS, Destination
from melodyhmm.cli.run_folder import RunFolder, read_figures
from melodyhmm.cli.terminal import emit, progress_display
from melodyhmm.config import build, network_of, value
from melodyhmm.errors import InputError, import_extra, printable
from melodyhmm.io.files import expand, make_folder
from melodyhmm.open_collection import OpenCollection
from melodyhmm.output.excerpts import save_clips
from melodyhmm.results.figures import Measurement, TrainingSummary
from melodyhmm.store.workspace import Workspace

# These formats show the notes that were heard in a recorded query. With any other, the notes are logged.
_FORMATS_THAT_SHOW_HEARING = ("table", "json", "html")
# These formats lay segments out along each recording, whatever their order was.
_FORMATS_ALONG_TIME = ("html", *EDITOR_FORMATS)
logger = logging.getLogger(__name__)


@contextmanager
def _open_workspace(config: DictConfig) -> Iterator[Workspace]:
    """Open the config's index, device and workers, and show their progress."""
    with progress_display() as progress, jobs.workspace_for(config, progress) as workspace:
        yield workspace


@contextmanager
def _open_collection(config: DictConfig) -> Iterator[OpenCollection]:
    """Open the config's collection, and show the progress of the work on it."""
    location = value(config, "collection")
    with progress_display() as progress, OpenCollection(location, config, None, progress) as collection:
        yield collection


def search(config: DictConfig) -> None:
    """Find the query in the collection and write the hits. With ``clips_to=``, save the sound of each too."""
    clips_to = value(config, "clips_to")
    clips_folder = make_folder(clips_to) if clips_to else None  # so that a bad one is refused before the work
    with _open_collection(config) as collection:
        hits = collection.search(value(config, "query"))
    if config.format not in _FORMATS_THAT_SHOW_HEARING:
        for query, notes in hits.heard.items():
            logger.info("heard in %s: %s", printable(query), notes)
    deliver(hits, Destination.of(config))
    if clips_folder:
        save_clips(hits, clips_folder)


def label(config: DictConfig) -> None:
    """Label the collection's recordings with a classifier's classes or with tunes, and write the segments."""
    draws_curves = config.format == "html"
    # Users' copies of older configs lack these keys.
    choice = {key: value(config, key) for key in ("order", "top", "labels", "tier") if key in config}
    with _open_collection(config) as collection:
        query = value(config, "query")
        segments = collection.label(query, value(config, "threshold"), with_curves=draws_curves, choice=choice)
    if choice.get("order") == "doubt" and config.format in _FORMATS_ALONG_TIME:
        segments.sort(key=attrgetter("file", "start"))
    deliver(segments, Destination.of(config))


def discover(config: DictConfig) -> None:
    """Find the patterns that come again in the collection, and write them."""
    with _open_collection(config) as collection:
        patterns = collection.discover(value(config, "top"), value(config, "shortest"), value(config, "longest"))
    deliver(patterns, Destination.of(config))


def relate(config: DictConfig) -> None:
    """Measure how alike the collection's tunes are, and write their similarities and groups."""
    with _open_collection(config) as collection:
        relations = collection.relate()
    deliver(relations, Destination.of(config))


def transcribe(config: DictConfig) -> None:
    """Write down the notes of the collection's recordings."""
    from melodyhmm.tasks.transcribe import recordings_with_sound  # a search need not wait for this import

    destination = Destination.of(config)
    with _open_collection(config) as collection:
        if destination.format == "f0" and not destination.is_folder:
            recordings, _ = recordings_with_sound(collection.listing(collection.setup.pitch_tracker))
            if len(recordings) > 1:
                raise InputError("format=f0: a pitch track is of one recording; output=FOLDER/ gives each its own")
        transcription = collection.transcribe(value(config, "transcriber"), value(config, "fineness"))
    deliver(transcription, destination)


def measure(config: DictConfig) -> None:
    """Measure the scales of the collection's recordings, or their notes or labelled segments, and write them."""
    choice = {key: value(config, key) for key in ("per", "tonic", "labels", "tier")}
    with _open_collection(config) as collection:
        measures = collection.measure(choice, value(config, "transcriber"), value(config, "fineness"))
    deliver(measures, Destination.of(config))


def index(config: DictConfig) -> None:
    """Add a collection to the index, drop entries from it, or say what it holds."""
    chores = indexing.IndexChores.of(config)
    with _open_workspace(config) as workspace:
        report = indexing.carry_out(chores, config, workspace)
    emit(report, None)


def train(config: DictConfig) -> None:
    """Train the config's model, save it as ``output=``, record the run, and print its report."""
    run_folder = RunFolder(config)
    with progress_display() as progress:
        trained = jobs.train(value(config, "examples"), config, None, progress)
    model_file = value(config, "output")
    trained.save(model_file)

    report = trained.report
    needs_page = run_folder.is_wanted or config.format == "html"  # a page has to encode each example that it plays
    page = report.html() if report.html and needs_page else None
    run_folder.record(report.figures, report.curves, report.objective, page)
    deliver(TrainingSummary(report.figures, report.text, page), Destination(config.format, output=None))
    logger.info("saved %s", printable(model_file))


def classify(config: DictConfig) -> None:
    """Classify each clip with a trained classifier, and write the predictions."""
    from melodyhmm.learning.model import committee_of, load_classifier  # a search need not wait for this import

    classifier = load_classifier(value(config, "classifier"), build(config, "tracker"), network_of(config))
    with _open_workspace(config) as workspace:
        # A config that was copied from the first release has no such key.
        options = {"threshold": value(config, "threshold")} if "threshold" in config else {}
        predictions = committee_of(classifier).predict(value(config, "clips"), workspace, **options)
    deliver(predictions, Destination.of(config))


def evaluate(config: DictConfig) -> None:
    """Measure the config's model on an annotated set, record the run, and write its figures."""
    run_folder = RunFolder(config)
    with progress_display() as progress:
        figures = jobs.evaluate(value(config, "set"), config, None, progress)
    run_folder.record(figures)
    deliver(Measurement(figures), Destination.of(config))


def compare(config: DictConfig) -> None:
    """Test one recorded evaluation against another of the same set, and write the two side by side."""
    baseline = _read_run(value(config, "baseline"))
    run = _read_run(value(config, "run"))
    if not baseline.may_share_set_with(run):
        raise InputError("the two runs are of different sets, with other answers or recordings; evaluate both on one")
    if scored_items(baseline).isdisjoint(scored_items(run)):
        raise InputError("the two runs have no scores for the same queries; evaluate both on one set")
    deliver(compare_runs([baseline, run], seed=0), Destination.of(config))


def _read_run(folder: str) -> RecordedRun:
    return RecordedRun({"run": folder}, read_figures(expand(folder)))


def check(config: DictConfig) -> None:
    """Describe the machine, and test the kernels and a whole search on it. Each part is printed once it is known."""
    # These import every kernel, which no other command has to wait for.
    from melodyhmm.cli.check import check_kernels, describe_machine, devices_of
    from melodyhmm.cli.check_search import check_search

    devices = devices_of(str(value(config, "device")))
    emit(describe_machine(devices), None)
    kernel_table, wrong_kernels = check_kernels(devices)
    emit(kernel_table, None)
    search_table, wrong_searches = check_search(devices)
    emit(f"\n{search_table}", None)
    faults = wrong_kernels + wrong_searches
    if faults:
        raise InputError(f"{faults} of the checks failed; please report the lines above")


def serve(config: DictConfig) -> None:
    """Serve the web page until the process is interrupted. This needs the ``[web]`` extra."""
    for module in ("fastapi", "uvicorn"):
        import_extra(module, "web")
    from melodyhmm.web.server import serve_forever

    serve_forever(config)


COMMANDS: dict[str, Callable[[DictConfig], None]] = {
    "search": search,
    "label": label,
    "discover": discover,
    "relate": relate,
    "transcribe": transcribe,
    "measure": measure,
    "index": index,
    "train": train,
    "classify": classify,
    "evaluate": evaluate,
    "compare": compare,
    "check": check,
    "serve": serve,
}
