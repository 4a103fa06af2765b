"""One function for each command. Its config has been checked for usage."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from omegaconf import DictConfig

from melodyhmm import jobs
from melodyhmm.cli.comparison import Run, comparison
from melodyhmm.cli.delivery import deliver, deliver_text
from melodyhmm.cli.run_folder import RunFolder, format_figures, read_figures
from melodyhmm.cli.terminal import emit, progress_display
from melodyhmm.config import build, globs_of, value
from melodyhmm.errors import InputError, import_extra, printable
from melodyhmm.io.files import expand, make_folder
from melodyhmm.open_collection import OpenCollection
from melodyhmm.output.excerpts import save_clips
from melodyhmm.output.text import as_json, as_table, clock
from melodyhmm.store import upkeep
from melodyhmm.store.catalogues import Catalogue
from melodyhmm.store.folder import Index
from melodyhmm.store.workspace import Workspace
from melodyhmm.tasks.search import prepare_search

logger = logging.getLogger(__name__)


@contextmanager
def _working(config: DictConfig) -> Iterator[Workspace]:
    with progress_display() as progress, jobs.workspace_for(config, progress) as workspace:
        yield workspace


@contextmanager
def _opened(config: DictConfig) -> Iterator[OpenCollection]:
    with (
        progress_display() as progress,
        OpenCollection(value(config, "collection"), config, None, progress) as opened,
    ):
        yield opened


def search(config: DictConfig) -> None:
    clips_to = value(config, "clips_to") and make_folder(value(config, "clips_to"))
    with _opened(config) as collection:
        hits = collection.search(value(config, "query"))
    if config.format not in ("table", "json", "html"):  # those show it themselves
        for query, notes in hits.heard.items():
            logger.info("heard in %s: %s", printable(query), notes)
    deliver(hits, config)
    if clips_to:
        save_clips(hits, clips_to)


def label(config: DictConfig) -> None:
    with _opened(config) as collection:
        segments = collection.label(
            value(config, "query"), value(config, "threshold"), with_curves=config.format == "html"
        )
    deliver(segments, config)


def discover(config: DictConfig) -> None:
    with _opened(config) as collection:
        patterns = collection.discover(*(value(config, key) for key in ("top", "shortest", "longest")))
    deliver(patterns, config)


def relate(config: DictConfig) -> None:
    with _opened(config) as collection:
        relations = collection.relate()
    deliver(relations, config)


def index(config: DictConfig) -> None:
    if value(config, "index") is None:
        raise InputError("index=null keeps nothing, so there is nothing to do")
    location, prune, drop = (value(config, key) if key in config else None for key in ("collection", "prune", "drop"))
    if not isinstance(prune, bool | None):
        raise InputError(f"prune must be true or false, not {prune!r}")
    with _working(config) as workspace:
        store, lines = workspace.index, []
        if location is not None:
            collection = workspace.collection(location, (model := build(config, "model")).tracker, globs_of(config))
            if collection.unsaved:
                raise InputError(f"index: {collection.unsaved}; some or all of the new features are not kept")
            files, new = len(collection.require_usable().recordings), collection.extracted
            counts = f"{new} extracted, {files - new} already there, {len(collection.skipped)} skipped"
            lines += [f"{files} files ({clock(collection.seconds)}) in {printable(str(store.folder))}: {counts}\n"]
            prepare_search(collection, model, workspace)
            upkeep.migrate(store)
            upkeep.sweep(store)
        if drop is not None:
            upkeep.prune(store, str(drop))
        if prune:
            upkeep.prune(store)
        if location is None or prune or drop:
            lines += [_describe(store)]
    emit("".join(lines), None)


def _describe(store: Index) -> str:
    kinds = [(*holding[:4], f"{holding.size / 1e6:.1f}") for holding in upkeep.holdings(store)]
    collections = [
        (
            len(catalogue.rows),
            clock(sum(known.seconds for known in catalogue.rows.values())),
            catalogue.root or "(not opened since format 1)",
        )
        for catalogue in Catalogue.all_in(store.folder)
    ]
    tables = [as_table(("features", "entries", "unused", "files", "MB"), kinds, left=(0,))] if kinds else ["empty\n"]
    tables += [as_table(("files", "length", "collection"), collections, left=(2,))] if collections else []
    return f"{printable(str(store.folder))}\n" + "\n".join(tables)


def train(config: DictConfig) -> None:
    folder = RunFolder(config)
    with progress_display() as progress:
        trained = jobs.train(value(config, "examples"), config, None, progress)
    trained.save(value(config, "output"))
    report = trained.report
    html = report.html() if report.html and (folder.location is not None or config.format == "html") else None
    folder.record(report.figures, report.curves, report.objective, html)
    if config.format == "html":
        from melodyhmm.output.page import page, text

        emit(html or page(f"<p>{text(line)}</p>" for line in report.text.splitlines()), None, "html")
    else:
        emit(as_json(report.figures) if config.format == "json" else report.text, None)
    logger.info("saved %s", printable(value(config, "output")))


def classify(config: DictConfig) -> None:
    from melodyhmm.learning.model import committee_of, load_classifier

    classifier = load_classifier(value(config, "classifier"), build(config, "tracker"))
    with _working(config) as workspace:
        # A config that was copied from the first release has no such key.
        given = {"threshold": value(config, "threshold")} if "threshold" in config else {}
        predictions = committee_of(classifier).predict(value(config, "clips"), workspace, **given)
    deliver(predictions, config)


def evaluate(config: DictConfig) -> None:
    folder = RunFolder(config)
    with progress_display() as progress:
        figures = jobs.evaluate(value(config, "set"), config, None, progress)
    folder.record(figures)
    deliver_text(format_figures(figures, config.format), config)


def compare(config: DictConfig) -> None:
    folders = [value(config, key) for key in ("baseline", "run")]
    runs = [Run({"run": folder}, read_figures(expand(folder))) for folder in folders]
    items = [{(name, item) for name, scores in run.figures.get("each", {}).items() for item in scores} for run in runs]
    if not items[0] & items[1]:
        raise InputError("the two runs have no scores for the same queries; evaluate both on one set")
    deliver_text(comparison(runs, 0)[config.format], config)


def check(config: DictConfig) -> None:
    from melodyhmm.cli.check import check_kernels, describe_machine, devices_of
    from melodyhmm.cli.check_search import check_search

    emit(describe_machine(devices := devices_of(str(value(config, "device")))), None)
    table, faults = check_kernels(devices)
    emit(table, None)
    table, wrong_searches = check_search(devices)
    emit(f"\n{table}", None)
    if faults := faults + wrong_searches:
        raise InputError(f"{faults} of the checks failed; please report the lines above")


def serve(config: DictConfig) -> None:
    for module in ("fastapi", "uvicorn"):
        import_extra(module, "web")
    from melodyhmm.web.server import serve_forever

    serve_forever(config)
