import os
import re
import shutil
import subprocess
import sys
from unittest import mock

import numpy as np
import pytest

import melodyhmm
from melodyhmm.store import catalogues, maker, merging, recordings, upkeep
from melodyhmm.store.folder import open_index
from melodyhmm.store.packs import Pack
from tests.sounds import OTHER_PITCHES, RATE, ROOT, TUNE, midi_bytes, note_events, tone, write_wav

pytestmark = pytest.mark.slow


@pytest.fixture
def music(tmp_path):
    write_wav(tmp_path / "music/tune.wav")
    write_wav(tmp_path / "music/other.wav", tone(OTHER_PITCHES))
    (tmp_path / "music/tune.mid").write_bytes(midi_bytes())
    return tmp_path / "music"


@pytest.fixture
def search(music, monkeypatch):
    """Give a function that searches, and returns the hits and the names of the files that had to be extracted."""
    extract = recordings.extract
    extracted = []

    def noting_extract(sources, *rest):
        extracted.extend(path.name for path, _ in sources)
        return extract(sources, *rest)

    monkeypatch.setattr(recordings, "extract", noting_extract)

    def run(**settings):
        extracted.clear()
        settings.setdefault("index", music.parent / "index")
        hits = melodyhmm.search(TUNE, music, **settings)
        return hits, sorted(extracted)

    return run


def packs(music):
    return sorted((music.parent / "index").rglob("*.safetensors"))


def entry_count(music):
    return sum(len(Pack(str(path)).digests) for path in packs(music))


def copy_released_index(folder, music):
    """Replace the music with that of the released indexes, and put one of those beside it. Give the index's path."""
    shutil.rmtree(music)
    shutil.copytree(ROOT / "tests/fixtures/index-v1/music", music)
    return shutil.copytree(ROOT / "tests/fixtures" / folder, music.parent / "index")


def prune(music):
    with open_index(music.parent / "index") as index:
        upkeep.prune(index)


def test_only_what_changed_is_computed_again(search, music):
    hits, extracted = search()
    assert extracted == ["other.wav", "tune.mid", "tune.wav"]
    assert search() == (hits, [])
    (music / "tune.wav").rename(music / "moved.wav")
    hits, extracted = search()
    assert str(music / "moved.wav") in {hit.file for hit in hits if hit.match}
    assert extracted == []

    before = (music / "other.wav").stat()
    write_wav(music / "other.wav", tone(shift=2))
    os.utime(music / "other.wav", ns=(before.st_atime_ns, before.st_mtime_ns))
    hits, extracted = search()
    assert (sum(hit.match for hit in hits), extracted) == (3, ["other.wav"])
    (music / "moved.wav").unlink()
    assert search()[1] == []
    assert entry_count(music) == 4
    prune(music)
    assert search()[1] == []
    assert entry_count(music) == 2
    assert search(**{"tracker.hold": 0.9})[1] == ["other.wav"]


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[: len(data) // 2],
        lambda data: data[:-9000] + bytes(byte ^ 9 for byte in data[-9000:]),
        lambda data: data[:20] + b"?" + data[21:],
    ],
    ids=["emptied", "cut short", "altered rows", "altered header"],
)
def test_a_damaged_index_gives_the_same_hits(search, music, damage):
    hits, _ = search()
    for path in packs(music):
        path.write_bytes(damage(path.read_bytes()))
    assert search()[0] == hits
    for path in (music.parent / "index").rglob("*.rows"):
        path.write_bytes(damage(path.read_bytes()))
    assert search() == (hits, [])


def test_an_index_that_cannot_be_written_is_a_warning(search, music, caplog):
    assert search(index=music / "tune.wav" / "index")[0] == search(index=None)[0]
    assert "cannot be written" in caplog.text


def test_a_file_that_vanishes_is_skipped(search, music, monkeypatch):
    content_key = maker.content_key

    def vanishing(path):
        if path.name == "other.wav":
            path.unlink()
        return content_key(path)

    monkeypatch.setattr(maker, "content_key", vanishing)
    hits, _ = search()
    assert hits[0].match
    skipped = [(problem.file, problem.reason) for problem in hits.skipped]
    assert skipped == [(str(music / "other.wav"), "no such file or directory")]


def test_two_writers_at_once_and_a_killed_one(search, music):
    for number in range(12):
        write_wav(music / f"{number}.wav", tone(shift=number / 2, after=8))
    index = music.parent / "index"
    command = [sys.executable, "-m", "melodyhmm", "index", f"collection={music}", f"index={index}", "workers=1"]
    killed, *writers = (subprocess.Popen(command, stdout=subprocess.DEVNULL) for _ in range(3))
    while not packs(music) and writers[0].poll() is None:
        pass
    killed.kill()
    killed.wait()
    assert [writer.wait() for writer in writers] == [0, 0]
    assert search() == (search(index=None)[0], [])


def test_an_hour_takes_under_45_mb_and_the_collection_is_untouched(tmp_path):
    song = write_wav(tmp_path / "music/a.wav", np.tile(tone(), 12))
    before = song.stat()
    melodyhmm.search(TUNE, song.parent, index=tmp_path / "index")
    assert 60 * sum(path.stat().st_size for path in packs(song.parent)) < 45e6
    assert (list(song.parent.iterdir()), song.stat().st_ctime_ns) == ([song], before.st_ctime_ns)


def test_a_tune_across_a_chunk_boundary_and_one_at_the_very_end():
    hits = melodyhmm.search(TUNE, (np.r_[tone(before=14), tone(before=30, after=0)], RATE))
    assert sorted(hit.start for hit in hits if hit.match) == pytest.approx([14, 48], abs=0.1)


@pytest.mark.parametrize(
    ("folder", "tracker", "read_again"),
    [
        ("index-v1/index", "lead", ["tune.mid"]),
        ("index-v1/index-voices", "voices", ["tune.mid"]),
        ("index-v2", "voices", ["tune.mid"]),
    ],
)
def test_a_released_index_is_read_with_no_audio_decoded(folder, tracker, read_again, search, music, cli):
    index = copy_released_index(folder, music)
    hits, extracted = search(tracker=tracker)
    assert (sorted(round(hit.start) for hit in hits if hit.match), extracted) == ([0, 1], read_again)
    assert cli("index", f"collection={music}", f"index={index}", f"tracker={tracker}", "prune=true")[0] == 0
    assert (search(tracker=tracker), list(index.glob("v1/*/*/*"))) == ((hits, []), [])


@pytest.mark.parametrize("folder", ["index-v1/index-voices", "index-v2"])
def test_a_search_uses_the_earlier_trackers_entries_until_they_are_indexed_again(folder, search, music, cli, caplog):
    index = copy_released_index(folder, music)
    earlier = search(tracker="voices")[0]
    assert not caplog.messages
    assert search() == (earlier, [])
    assert ["`melodyhmm index`" in message for message in caplog.messages] == [True]

    write_wav(music / "new.wav", tone(OTHER_PITCHES, after=2))
    assert search()[1] == ["new.wav"]
    caplog.clear()
    with melodyhmm.Collection(music, index=index) as opened:
        mixed = opened.search(TUNE)
        opened.refresh()
        assert (opened.search(TUNE), len(caplog.messages)) == (mixed, 1)
        assert cli("index", f"collection={music}", f"index={index}")[0] == 0
        opened.refresh()
        caplog.clear()
        assert opened.search(TUNE) == search()[0] == search(index=None)[0] != mixed
    assert (caplog.messages, search(tracker="voices")[1]) == ([], ["new.wav"])


def test_adding_a_file_leaves_the_other_packs_alone(search, music):
    for number in range(60):
        (music / f"{number}.mid").write_bytes(midi_bytes(note_events(start=number + 1)))
    search()
    before = {path: path.stat().st_mtime_ns for path in (music.parent / "index/v2").rglob("*.*")}
    (music / "new.mid").write_bytes(midi_bytes(note_events(OTHER_PITCHES)))
    assert (search()[1], len(before)) == (["new.mid"], 3)
    assert {path: path.stat().st_mtime_ns for path in before} == before


def test_files_that_are_added_one_by_one_end_in_few_packs(search, music, monkeypatch):
    monkeypatch.setattr(upkeep, "_MOST_SMALL_PACKS", 4)
    for number in range(12):
        (music / f"{number}.mid").write_bytes(midi_bytes(note_events(start=number + 1)))
        hits, extracted = search(top=20)
    assert (sum(hit.match for hit in hits), extracted) == (14, ["11.mid"])
    assert len(packs(music)) <= 6


def test_a_search_follows_entries_that_another_process_has_merged(music, monkeypatch):
    with (
        melodyhmm.Collection(music, index=music.parent / "index") as opened,
        open_index(music.parent / "index") as other,
    ):
        for features in opened._open.listing().recordings[0].maker.kinds:
            merging.rewrite_packs(other, features, other.packs(features))
        opened._open.workspace.index.close()
        monkeypatch.delattr(recordings, "extract")
        assert sum(hit.match for hit in opened.search(TUNE)) == 2


@pytest.mark.parametrize("step", ["store", "delete"])
def test_a_migration_that_is_cut_off_loses_nothing(step, search, music, monkeypatch):
    copy_released_index("index-v1/index-voices", music)
    hits, _ = search()
    with open_index(music.parent / "index") as index:
        with mock.patch.object(index, step, side_effect=KeyboardInterrupt), pytest.raises(KeyboardInterrupt):
            upkeep.migrate(index)
        assert search() == (hits, [])
        upkeep.migrate(index)
        (voices,) = (holding for holding in upkeep.holdings(index) if "Voices" in holding.features)
        assert (voices.entries, voices.unused, voices.files) == (1, 0, 1)


def test_the_command_lists_prunes_and_drops(search, music, cli, tmp_path):
    index = f"index={music.parent / 'index'}"
    search()
    search(tracker="lead")
    cli("index", f"collection={write_wav(tmp_path / 'gone/a.wav', tone(shift=1)).parent}", index)
    shutil.rmtree(tmp_path / "gone")

    def held(*keys):
        """Run the command, and give the number of entries that it lists for each kind of features."""
        _, output, _ = cli("index", index, *keys)
        return dict(re.findall(r"^(\w+-\w+) +(\d+)", output, re.MULTILINE))

    lead, voices, _ = held()
    assert list(held().values()) == ["2", "3", "1"]
    assert list(held("prune=true").values()) == ["2", "2", "1"]
    assert list(held(f"drop={lead}")) == [voices, "notes-2"]
    assert search()[1] == []
    assert cli("index", index, "drop=..")[0] == 2


def test_a_folder_that_is_away_keeps_its_features(search, music):
    write_wav(music / "drive/a.wav", tone(shift=1))
    hits, _ = search()
    (music / "drive").rename(music.parent / "away")
    search()
    (music.parent / "away").rename(music / "drive")
    assert search() == (hits, [])


def test_prune_keeps_renamed_files_and_what_an_indexer_has_stored(search, music, monkeypatch):
    def store_and_prune(*arguments):
        maker.store_extracted(*arguments)
        prune(music)

    monkeypatch.setattr(recordings, "store_extracted", store_and_prune)
    assert len(search(workers=1)[1]) == 3
    (music / "tune.wav").rename(music / "renamed.wav")
    prune(music)
    assert search()[1] == []


def test_prune_keeps_an_indexers_new_reading_of_an_unchanged_pitch_track(tmp_path, monkeypatch):
    """The file's row has its signature, but the key of an earlier reading, so the row does not claim the new entry."""
    music = tmp_path / "music"
    music.mkdir()
    (music / "take.f0.csv").write_text("".join(f"{frame / 100},440\n" for frame in range(200)))

    def extracted():
        with melodyhmm.Collection(music, index=tmp_path / "index", workers=1) as collection:
            return collection._open.listing().extracted

    def store_and_prune(*arguments):
        maker.store_extracted(*arguments)
        prune(music)

    with monkeypatch.context() as earlier:
        earlier.setattr(catalogues, "is_pitch_track", lambda path: False)
        assert extracted() == 1
    monkeypatch.setattr(recordings, "store_extracted", store_and_prune)
    assert extracted() == 1
    assert extracted() == 0


@pytest.mark.parametrize("failing", ["pathlib.Path.unlink", "melodyhmm.io.files.write_scratch"])
def test_prune_says_when_it_cannot_write(failing, search, music, cli):
    search(workers=1)
    (music / "other.wav").unlink()
    with mock.patch(failing, side_effect=OSError(28, "No space left on device")):
        assert cli("index", f"index={music.parent / 'index'}", "prune=true")[0] == 2
    assert search()[1] == []


def test_a_file_from_the_year_2400(search, music):
    os.utime(music / "tune.mid", (13.6e9, 13.6e9))
    assert search()[0] == search()[0]
    assert search()[1] == []


def test_an_index_on_a_network_disk_gives_the_same_hits(search, music, monkeypatch):
    hits, _ = search()
    monkeypatch.setattr("melodyhmm.store.folder.is_on_a_local_disk", lambda _: False)
    monkeypatch.setattr("melodyhmm.store.packs._MappedFile.__init__", None)
    assert search() == (hits, [])
