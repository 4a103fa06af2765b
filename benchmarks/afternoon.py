"""An afternoon in the web page, played in Chromium by a script that knows a performer's true labels.

python -m benchmarks.afternoon PERFORMER [--pictures FOLDER] [key=value ...]

It goes through the recordings of ``train/`` from the start, and marks the first three of each figure. Then it teaches,
answers a round of the review, and teaches again, three times over. After each teaching it downloads the table and the
classifier, and prints the event F1 of that table, and of that classifier on ``test/``. The keys go to the server.

The last two columns are the mean F1 on ``test/`` of the figures that the page says need more, and of the others.
"""

import argparse
import csv
import shutil
import time
from collections import Counter
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from playwright.sync_api import expect, sync_playwright

import melodyhmm
from benchmarks.page_user import PageUser, server_process
from melodyhmm.evaluation.events import event_figures
from melodyhmm.evaluation.judging import NEAR_OVERLAP
from melodyhmm.spans import Annotation, overlap
from scripts.fitting.performers import FIRST_MARKS, Marker, as_annotations, read_truth

_ROUNDS = 3
_LENGTHS_IN_VIEW = 40  # of the median figure; the user zooms in until no more are
_GOOD_OVERLAP = 0.7  # the edges of a proposal that overlaps its figure by less are dragged
_EDGE_SLACK = 0.15  # of the figure's length; an edge that is nearer than this is left alone


class Afternoon:
    """The steps of the afternoon. With a folder for ``pictures``, each step leaves a screenshot there."""

    def __init__(self, user: PageUser, truth: list[Annotation], pictures: Path | None) -> None:
        self._user = user
        self._page = user.page
        self._truth = truth
        self._pictures = pictures

    def picture(self, name: str) -> None:
        """Take a screenshot, once everything is drawn."""
        if self._pictures is None:
            return
        self._page.wait_for_timeout(500)
        expect(self._page.locator("[aria-busy=true]:visible")).to_have_count(0, timeout=60_000)
        self._page.screenshot(path=self._pictures / f"{name}.png")

    def mark_the_first(self) -> None:
        """Go through the recordings in the page's order, until each figure has its first marks."""
        user = self._user
        missing = Counter(true.label for true in self._truth)
        missing = Counter({name: min(count, FIRST_MARKS) for name, count in missing.items()})
        user.click("#begin")
        while True:
            user.wait_for_picture()
            name = self._page.inner_text("#recording-name")
            user.zoom_to(_LENGTHS_IN_VIEW * float(np.median([true.end - true.start for true in self._truth])))
            for true in self._in(name):
                if missing[true.label]:
                    missing[true.label] -= 1
                    user.scroll_to(true.start, true.end)
                    user.drag(true.start, true.end)
                    user.mark_as(true.label)
            if not missing.total():
                return
            user.click("#next-file")
            expect(self._page.locator("#recording-name")).not_to_have_text(name)

    def review(self, round_number: int) -> None:
        """Answer one round, and stop at its end."""
        user = self._user
        user.click("#to-review")
        user.question(1)
        count = int(self._page.inner_text("#review-place").split()[-1])
        for number in range(1, count + 1):
            name, figure = user.question(number)
            if number == 1:
                self.picture(f"review-{round_number}")
            self._answer(Annotation(name, *user.selection(), figure))
        expect(self._page.locator("#teach-again")).to_be_visible()
        self.picture("reviewed")

    def _answer(self, proposal: Annotation) -> None:
        """Call a proposal wrong if no figure is near. Otherwise mend its edges if they are far off, and name it."""
        user = self._user
        true = max(self._in(proposal.file), key=partial(overlap, proposal), default=None)
        if true is None or overlap(proposal, true) < NEAR_OVERLAP:
            user.press("w")
            return
        if overlap(proposal, true) < _GOOD_OVERLAP:
            for edge, true_edge in ((proposal.start, true.start), (proposal.end, true.end)):
                if abs(edge - true_edge) > _EDGE_SLACK * (true.end - true.start):
                    user.drag(edge, true_edge)
        if true.label == proposal.label:
            user.press("r")
        else:
            user.mark_as(true.label)

    def _in(self, name: str) -> list[Annotation]:
        return sorted((true for true in self._truth if Path(true.file).name == name), key=lambda true: true.start)


def _measure(user: PageUser, truth: list[Annotation], test: Path) -> str:
    """Download the table and the classifier, without counting those clicks, and give a row's last cells."""
    downloader = PageUser(user.page)
    downloader.click("#to-results")
    with downloader.download("#get-table").open(encoding="utf-8-sig") as table:
        rows = list(csv.DictReader(table))
    found = [Annotation(row["file"], float(row["start"]), float(row["end"]), row["label"]) for row in rows]
    segments = melodyhmm.label(downloader.download("#get-classifier .button"), test)
    on_test = event_figures(as_annotations(segments), read_truth(test), seed=0)
    by_person = sum(row["by"] == "person" for row in rows)

    figures = user.page.evaluate("fetch('/api/figures').then((answer) => answer.json())")["figures"]
    cells = [f"{by_person} of {len(rows)}", f"{event_figures(found, truth, seed=0)['f1']:.3f}", f"{on_test['f1']:.3f}"]
    for needs_more in (True, False):
        names = [figure["name"] for figure in figures if figure["needs_more"] == needs_more]
        scores = [on_test["classes"][name]["f1"] for name in names if name in on_test["classes"]]
        cells.append(f"{np.mean(scores):.2f} ({len(scores)})" if scores else "")
    return " | ".join(cells)


def _spend(user: PageUser, truth: list[Annotation], test: Path, pictures: Path | None) -> None:
    """Do the whole afternoon, and print a Markdown row after each teaching."""
    afternoon = Afternoon(user, truth, pictures)
    afternoon.mark_the_first()
    afternoon.picture("marked")
    header = "Actions so far | Teaching, s | Rows by a person | F1 of the table | F1 on test | Needs more | The others"
    print(f"| {header} |\n|{' --- |' * 7}")
    for number in range(_ROUNDS + 1):
        if number:
            afternoon.review(number)
        began = time.perf_counter()
        user.click("#teach-again" if number else "#teach")
        afternoon.picture("teaching")
        user.wait_for_teaching()
        seconds = time.perf_counter() - began
        actions = ", ".join(f"{count} {kind}" for kind, count in sorted(user.actions.items()))
        print(f"| {actions} | {seconds:.0f} | {_measure(user, truth, test)} |", flush=True)

    afternoon.picture("results")
    for view in ("gallery", "files"):
        user.page.click(f"#to-{view}")
        afternoon.picture(view)
    user.page.locator("#file-list a").last.click()
    user.wait_for_picture()
    user.page.locator("#file-list").wait_for(state="hidden")
    user.page.keyboard.type("jjj")
    afternoon.picture("labelled")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("performer", type=Path)
    parser.add_argument("keys", nargs="*")
    parser.add_argument("--pictures", type=Path)
    arguments = parser.parse_intermixed_args()
    expect.set_options(timeout=60_000)
    with TemporaryDirectory() as scratch, sync_playwright() as playwright:
        marker = Marker(arguments.performer / "train", Path(scratch))
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        with server_process(marker.recordings, marker.marks, *arguments.keys) as (address, _):
            page = browser.new_page(viewport={"width": 1440, "height": 860})
            page.goto(address)
            _spend(PageUser(page), marker.truth, arguments.performer / "test", arguments.pictures)


if __name__ == "__main__":
    main()
