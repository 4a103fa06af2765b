"""Figures are written by the table of writers, as every other result is."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from melodyhmm import Hits, Patterns, Predictions, Relations, Segments
from melodyhmm.cli.commands import COMMANDS
from melodyhmm.cli.comparison import RecordedRun, compare_runs
from melodyhmm.cli.destination import EDITOR_FORMATS
from melodyhmm.cli.help import COMMAND_HELP
from melodyhmm.cli.usage import USAGE
from melodyhmm.output.annotations import EDITORS
from melodyhmm.output.formats import WRITERS, write
from melodyhmm.output.notes import Contours, Scales, Transcription
from melodyhmm.results.figures import Comparison, Measurement, TrainingSummary

RESULTS = {
    "search": Hits,
    "label": Segments,
    "discover": Patterns,
    "relate": Relations,
    "transcribe": Transcription,
    "measure": Scales,
    "classify": Predictions,
    "train": TrainingSummary,
    "evaluate": Measurement,
    "compare": Comparison,
}


def figures_with(first, second):
    """The figures of a search set of two queries, which have those average precisions."""
    return {
        "queries": 2,
        "map": (first + second) / 2,
        "intervals": {"map": sorted([first, second])},
        "each": {"map": {"a": first, "b": second}},
    }


def test_every_command_has_a_function_a_usage_and_a_page():
    assert set(COMMANDS) == set(USAGE) == set(COMMAND_HELP)


def test_every_kind_of_result_belongs_to_a_command():
    assert {*RESULTS.values(), Contours} == set(WRITERS)  # those are for `measure` too, in fewer formats
    assert set(RESULTS) == {command for command, usage in USAGE.items() if usage.formats}
    assert tuple(EDITORS) == EDITOR_FORMATS


@pytest.mark.parametrize("command", RESULTS)
def test_usage_lists_the_formats_that_have_writers(command):
    formats = set(WRITERS[RESULTS[command]])
    if "sheet" in formats:
        formats.remove("sheet")
        formats.update(EDITORS)
    assert set(USAGE[command].formats) == formats


def test_a_wrong_format_is_refused_without_torch():
    code = """
import sys
from melodyhmm.cli import main
main(["evaluate", "set=x", "format=html"])
main(["evaluate", "--multirun", "set=x", "format=json,html"])
print("torch" in sys.modules)
"""
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert result.stdout == "False\n"
    assert result.stderr.count("evaluate has no format 'html'") == 2


def test_an_evaluation_in_each_format():
    figures = figures_with(0.5, 1.0)
    assert write(Measurement(figures), "table").splitlines()[2].split() == ["map", "0.75", "0.5", "to", "1"]
    assert write(Measurement(figures), "csv") == "queries,map\n2,0.75\n"
    assert json.loads(write(Measurement(figures), "json")) == figures


def test_a_training_without_a_page_gets_a_plain_one():
    assert "<p>a &lt; b</p>" in write(TrainingSummary({}, "a < b\n", None), "html")
    assert write(TrainingSummary({}, "a < b\n", "its own"), "html") == "its own"


def test_two_recorded_runs_are_compared(cli):
    for folder, figures in (("before", figures_with(0.25, 0.5)), ("after", figures_with(0.5, 0.75))):
        Path(folder).mkdir()
        Path(folder, "figures.json").write_text(json.dumps(figures))
    words = ("compare", "baseline=before", "run=after")
    baseline, run = json.loads(cli(*words, "format=json")[1])["runs"]
    assert "map_gain" not in baseline
    assert (run["run"], run["map_gain"], run["map_gain_low"]) == ("after", 0.25, 0.25)
    assert "0.25 (0.25 to 0.25)" in cli(*words)[1]


def test_a_swept_setting_is_not_replaced_by_the_figure_of_its_name():
    runs = [RecordedRun({"queries": folder}, figures_with(0.5, 1.0)) for folder in ("clean", "rough")]
    rows = write(compare_runs(runs, seed=0), "csv").splitlines()
    assert [row.split(",")[0] for row in rows] == ["queries", "clean", "rough"]
