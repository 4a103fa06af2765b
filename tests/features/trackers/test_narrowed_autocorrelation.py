import numpy as np

from melodyhmm.features.trackers.narrowed_autocorrelation import NarrowedAutocorrelation
from tests.sounds import tone


def test_clarity_tells_notes_from_noise():
    noise = np.random.default_rng(0).normal(0, 0.1, 22_050).astype(np.float32)
    note = tone([45], [1.0], 0, 0, rate=22_050)
    voiced = [
        ~np.isnan(NarrowedAutocorrelation(clarity=c).run([s])["pitch"])
        for c, s in ((0, noise), (0.8, noise), (0.8, note))
    ]
    assert np.mean(voiced, 1).round(1).tolist() == [1, 0, 1]
