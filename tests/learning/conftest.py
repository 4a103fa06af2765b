import shutil

import pytest

import melodyhmm
from tests.learning.figures import FIGURES, figure
from tests.learning.settings import BRIEF
from tests.sounds import write_wav


@pytest.fixture(scope="package")
def examples(tmp_path_factory):
    folder = tmp_path_factory.mktemp("examples")
    for name in FIGURES:
        for number in range(4):
            write_wav(folder / name / f"{number}.wav", figure(name, number))
    return folder


@pytest.fixture(scope="package")
def classifier(examples):
    return melodyhmm.train(examples, frontend="quarter_tone", **BRIEF)


@pytest.fixture
def own_examples(examples, tmp_path):
    return shutil.copytree(examples, tmp_path / "examples")
