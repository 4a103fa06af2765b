import os
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path
from types import ModuleType

import pytest

import melodyhmm
from melodyhmm.learning import trainer
from melodyhmm.learning.labeller_training import train_labeller
from scripts import fetch_sound
from tests.sounds import EXAMPLES, ROOT

pytestmark = pytest.mark.slow

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_every_public_name_loads():
    assert [getattr(melodyhmm, name).__name__ for name in melodyhmm.__all__] == melodyhmm.__all__


def test_the_examples_are_small():
    assert sum(path.stat().st_size for path in EXAMPLES.rglob("*") if path.is_file()) < 1_000_000


def test_a_wheel_works_outside_the_checkout(tmp_path):
    source = shutil.copytree(
        ROOT, tmp_path / "source", ignore=shutil.ignore_patterns(".*", "__pycache__", "build", "*.egg-info", "tests")
    )
    install = [
        "install",
        "--quiet",
        "--no-deps",
        "--no-index",
        "--no-build-isolation",
        "--target",
        tmp_path / "site",
        source,
    ]
    subprocess.run([sys.executable, "-m", "pip", *install], check=True)
    shutil.rmtree(source)
    # The kernels' cache holds for a copy, which spares a minute of compiling.
    for cached in (ROOT / "melodyhmm").rglob("*.nb[ic]"):
        (copy := tmp_path / "site" / cached.relative_to(ROOT)).parent.mkdir(exist_ok=True, parents=True)
        shutil.copyfile(cached, copy)
    # With -S the checkout's editable install is out of sight.
    environment = os.environ | {"PYTHONPATH": os.pathsep.join((str(tmp_path / "site"), sysconfig.get_path("purelib")))}
    command = [
        sys.executable,
        "-S",
        tmp_path / "site/bin/melodyhmm",
        "search",
        f"query={EXAMPLES / 'ode_to_joy.mid'}",
        f"collection={EXAMPLES / 'music'}",
        "top=1",
    ]
    assert re.search(r"yes.*ode_to_joy", subprocess.check_output(command, cwd=tmp_path, env=environment, text=True))
    for path in (ROOT / "melodyhmm/web/static").rglob("*"):
        assert (tmp_path / "site" / path.relative_to(ROOT)).exists()
    credits = (tmp_path / "site/melodyhmm/CREDITS.md").read_text("utf-8")
    assert all(package.removesuffix("-g722") in credits for package in fetch_sound.WHOLLY_CC_BY_SA)


@pytest.fixture(scope="module")
def train_once():
    """Several pages train on the same clips with the same settings, so they share one labeller."""
    labellers = {}

    def train(examples, learning, seed, workspace):
        clips = tuple((label, clip.name, clip.start) for label, own in examples.clips.items() for clip in own)
        key = (clips, len(examples.recordings), len(examples.background), learning, seed)
        if key not in labellers:
            labellers[key] = train_labeller(examples, learning, seed, workspace)
        return labellers[key]

    return train


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_the_manuals_links_and_examples(page, cli, train_once, monkeypatch):
    """Python blocks and the melodyhmm commands of sh blocks are run. Those that need more are marked console."""
    Path("examples").symlink_to(EXAMPLES)
    monkeypatch.setattr(trainer, "train_labeller", train_once)
    for target in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target
    for language, code in re.findall(r"```(python|sh)\n(.*?)```", page.read_text(), re.DOTALL):
        if language == "python":
            monkeypatch.setitem(sys.modules, "manual", module := ModuleType("manual"))
            exec(code, vars(module))
        for words in (
            shlex.split(line, comments=True) for line in code.replace("\\\n", "").splitlines() if language == "sh"
        ):
            if words[:1] == ["melodyhmm"]:
                status, _, err = cli(*words[1:])
                assert status == 0, err
