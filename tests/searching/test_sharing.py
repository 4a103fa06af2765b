import pytest

import melodyhmm
from melodyhmm.store import shelves
from tests.sounds import TUNE, tone, write_wav


@pytest.mark.parametrize("workers", [2, 3])
def test_the_hits_do_not_depend_on_how_the_work_is_shared(workers, tmp_path, monkeypatch):
    for number in range(9):
        write_wav(tmp_path / f"{number}.wav", tone(shift=number - 4, stretch=0.8 + number / 20))
    queries = [TUNE, "C4 D4 E4 G4", "G4 E4 C4 D4", "C4 G4 F4 D4", "A4 F4 G4 C4"]
    alone = melodyhmm.search(queries, tmp_path, workers=1, top=3)
    assert len(alone) == 15
    monkeypatch.setitem(shelves._SHARD_SECONDS, False, 5)
    assert melodyhmm.search(queries, tmp_path, workers=workers, top=3) == alone
