import numpy as np
import pytest

from melodyhmm.cli.help import COMMAND_HELP
from melodyhmm.config_files import choices
from melodyhmm.features.trackers import built_in_trackers
from tests.features.trackers.built import tracker
from tests.sounds import tone

pytestmark = pytest.mark.slow

TRACKERS = choices("tracker")


@pytest.mark.parametrize("name", TRACKERS)
def test_a_tracker_hears_quarter_tones_and_silence(name):
    own = tracker(name)
    pitches = [48, 55.5, 63, 70.5, 79]
    features = own.run([tone(pitches, [0.5] * 5, rate=own.sample_rate)])
    middles = np.round((1.25 + 0.5 * np.arange(5)) / own.frame_seconds).astype(int)
    assert features["pitch"][middles] == pytest.approx(pitches, abs=0.2)
    assert np.isnan(features["pitch"][:10]).all()
    assert features["seconds"] == pytest.approx(4.3, abs=1e-3)


@pytest.mark.parametrize("name", TRACKERS)
@pytest.mark.parametrize("length", [0, 1, 500])
def test_tiny_silent_inputs(name, length):
    assert np.isnan(tracker(name).run([np.zeros(length, np.float32)])["pitch"]).all()


@pytest.mark.parametrize("name", TRACKERS)
def test_a_saved_classifier_and_the_help_know_a_tracker_with_no_list(name):
    own = type(tracker(name))
    assert built_in_trackers()[own.__name__] is own
    assert name in COMMAND_HELP["search"]
