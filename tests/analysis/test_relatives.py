import csv
import io
import shutil
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.distance import squareform

import melodyhmm
from melodyhmm.analysis.relatives import groups_in
from tests.sounds import midi_bytes, note_events, random_tune

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def songs(tmp_path_factory):
    """Two families of three variants, and a stranger that quotes the opening of the first exactly."""
    folder = tmp_path_factory.mktemp("set") / "midi"
    folder.mkdir()
    rng = np.random.default_rng(0)
    tunes = {name: random_tune(rng, 48) for name in "abx"}
    tunes["x"][0][:14], tunes["x"][1][:14] = tunes["a"][0][:14], tunes["a"][1][:14]
    for name, (pitches, seconds) in tunes.items():
        for number in range(1 if name == "x" else 3):
            varied = np.array(pitches) + number + 2 * (number > 0) * (np.arange(48) % 5 == number)
            notes = note_events(varied.tolist(), np.multiply(seconds, 1 + 0.2 * number).tolist())
            (folder / f"{name}{number}.mid").write_bytes(midi_bytes(notes))
    (folder.parent / "families.csv").write_text(
        "file,family\n" + "".join(f"{p.name},{p.name[0]}\n" for p in folder.iterdir())
    )
    return folder


def test_groups_and_similarities(songs, cli):
    relations = melodyhmm.relate(songs)
    assert [[Path(tune).stem for tune in group] for group in relations.groups] == [
        ["a0", "a1", "a2"],
        ["b0", "b1", "b2"],
    ]
    table = relations.to_dataframe()
    assert table.equals(table.T)
    assert (np.diag(table) == 1).all()
    rows = list(csv.reader(io.StringIO(cli("relate", f"collection={songs}", "format=csv")[1])))
    assert np.array(rows)[1:, 2:].astype(float).tolist() == table.to_numpy().tolist()
    assert len(cli("relate", f"collection={songs}")[1].splitlines()) == 8
    figures = melodyhmm.evaluate(songs.parent)
    assert [figures[name] for name in ("map", "precision", "recall")] == [1, 1, 1]


def test_a_collection_searched_with_itself_ranks_by_whole_tunes(songs):
    hits = [hit for hit in melodyhmm.search(songs, songs, 3, exclude_self=True) if hit.query.endswith("a0.mid")]
    assert [Path(hit.file).name[0] for hit in hits] == ["a", "a", "x"]
    assert len({hit.file for hit in hits} - {hits[0].query}) == 3
    assert all(hit.file == hit.query for hit in melodyhmm.search(songs, songs, 1))


@pytest.mark.parametrize("exclude_self", [False, True])
def test_a_collections_own_files_get_in_a_batch_what_they_get_alone(songs, tmp_path, exclude_self):
    music = shutil.copytree(songs, tmp_path / "music")
    pitches, seconds = random_tune(np.random.default_rng(0), 48)  # this is the tune of a0
    (music / "thrice.mid").write_bytes(midi_bytes(note_events(3 * pitches, 3 * seconds)))
    queries = [music / "thrice.mid", "C4 E4 G4 E4 D4 F4", *sorted(music.glob("??.mid"))]
    with melodyhmm.Collection(music) as collection:
        alone = [hit for query in queries for hit in collection.search(query, exclude_self=exclude_self)]
        together = collection.search(queries, exclude_self=exclude_self)
    assert list(together) == alone
    of_a0 = [hit for hit in together if hit.query.endswith("a0.mid")]
    assert sum(hit.match and hit.file.endswith("thrice.mid") for hit in of_a0) == 3


def test_a_match_in_a_long_piece_stays_before_unrelated_tunes(songs, tmp_path):
    music = shutil.copytree(songs, tmp_path / "music")
    pitches, seconds = random_tune(np.random.default_rng(5), 3000)
    (music / "long.mid").write_bytes(midi_bytes(note_events(pitches, seconds)))
    (music / "short.mid").write_bytes(midi_bytes(note_events(pitches[900:930], seconds[900:930])))
    [hit] = melodyhmm.search(music / "short.mid", music, 1, exclude_self=True)
    assert (Path(hit.file).name, hit.match) == ("long.mid", True)


def test_a_tune_that_is_alone_has_no_relatives(songs):
    assert melodyhmm.search(songs / "a0.mid", songs / "a0.mid", exclude_self=True) == []


def test_one_tune_is_too_few(songs):
    with pytest.raises(melodyhmm.InputError, match="from 2 to"):
        melodyhmm.relate(songs / "a0.mid")


def groups_by_joining(table, least):
    """Join the two groups with the greatest mean similarity, for as long as that is at least ``least``."""

    def mean_similarity(pair):
        return table[np.ix_(*pair)].mean()

    groups = [[tune] for tune in range(len(table))]
    while len(groups) > 1:
        one, other = max(combinations(groups, 2), key=mean_similarity)
        if mean_similarity((one, other)) < least:
            break
        groups.remove(other)
        one += other
    return [sorted(group) for group in groups if len(group) > 1]


@pytest.mark.parametrize("seed", range(5))
def test_groups_are_joined_by_average_linkage_and_the_largest_comes_first(seed):
    table = 1 - squareform(np.random.default_rng(seed).random(30 * 29 // 2))
    groups = groups_in(table, 0.65)
    assert sorted(groups) == sorted(groups_by_joining(table, 0.65))
    sizes = [len(group) for group in groups]
    assert sizes == sorted(sizes, reverse=True)


@pytest.mark.parametrize(("similarity", "groups"), [(0.29, []), (0.3, [[0, 1]]), (1, [[0, 1]])])
def test_two_tunes_join_from_the_least_similarity_on(similarity, groups):
    assert groups_in(np.array([[1, similarity], [similarity, 1]])) == groups


def test_real_families_and_real_clips(shared):
    assert melodyhmm.evaluate(shared / "sets/families")["map"] >= 0.9
    groups = melodyhmm.relate(shared / "sets/tunebook/queries").groups
    assert len(groups) >= 4
    assert all(len({tune.rpartition("-")[0] for tune in group}) == 1 for group in groups)
