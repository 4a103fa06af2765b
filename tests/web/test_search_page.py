"""Searching in the page."""

import re
from urllib.parse import urlencode

import pytest
from playwright.sync_api import expect

from benchmarks.page_user import PageUser
from melodyhmm.io.typed import name_pitch
from tests.sounds import OTHER_PITCHES, PITCHES, TUNE, midi_bytes, note_events
from tests.web.conftest import MARKUP_NAME, serving, write_midi

pytestmark = pytest.mark.slow


@pytest.fixture
def page(blank_page, address):
    blank_page.goto(address)
    expect(blank_page.locator("#status")).to_contain_text("2 files")
    return blank_page


def expect_first(page, name):
    expect(page.locator("#hits h3").first).to_have_text(f"1. {name}")


def focus_first_hit(page):
    """Search for the tune, and return the card of its best hit."""
    page.fill("#notes", TUNE)
    page.click("#search")
    first = page.locator("#hits li").first
    first.focus()
    return first


def test_typing_and_playback_from_the_keyboard_alone(page):
    page.keyboard.type(TUNE)
    expect(page.locator("#roll rect")).to_have_count(8)
    page.keyboard.press("Enter")
    expect_first(page, MARKUP_NAME)
    expect(page.locator("#hits p").first).to_contain_text("0:03.0–0:06.2 · same key · tempo")
    while not page.evaluate("document.activeElement.matches('.listen')"):
        page.keyboard.press("Tab")
    page.keyboard.press("Enter")
    expect(page.locator("#player")).to_have_js_property("ended", True)
    # What was played is as long as the hit, and opens with the tune's first note, G4.
    seconds, hz = page.evaluate(
        """async () => {
            const bytes = await (await fetch(player.currentSrc)).arrayBuffer();
            const sound = await new AudioContext().decodeAudioData(bytes);
            const samples = sound.getChannelData(0).slice(0.05 * sound.sampleRate, 0.3 * sound.sampleRate);
            const cycles = samples.filter((x, i) => x > 0 && samples[i - 1] <= 0).length;
            return [player.played.end(0) - player.played.start(0), 4 * cycles];
        }"""
    )
    assert (seconds, hz) == pytest.approx((3.2, 392), rel=0.04)


def test_the_on_screen_keys_at_a_phones_width(page):
    page.set_viewport_size({"width": 360, "height": 700})
    for pitch in OTHER_PITCHES:
        key = page.get_by_role("button", name=name_pitch(pitch), exact=True)
        key.click(position={"x": 6, "y": key.bounding_box()["height"] - 6})
    page.click("#search")
    expect_first(page, "other.mid")
    assert page.evaluate("document.documentElement.scrollWidth") == 360


def test_find_more_like_this(page):
    page.fill("#notes", "A4 B4 C#5 E5 D5 B4 G#4 A4")
    page.click("#search")
    expect(page.locator("#hits p").first).to_contain_text("2 semitones lower")
    page.get_by_role("button", name="Find more like this").first.click()
    expect(page.locator("#hits p").first).to_contain_text("same key")
    expect_first(page, MARKUP_NAME)
    assert page.input_value("#notes").startswith("bpm=120 G4:")


def test_upload_and_download(page):
    page.set_input_files("#file", {"name": "tune.mid", "mimeType": "audio/midi", "buffer": midi_bytes()})
    expect_first(page, MARKUP_NAME)
    expect(page.locator("#hits img").first).to_have_js_property("naturalWidth", 1040)
    with page.expect_download() as download:
        page.click("#csv")
    assert download.value.path().read_text().splitlines()[1].startswith("tune.mid,1,")


def test_humming_into_the_microphone(page):
    page.click("#record")
    expect(page.locator("#record")).to_have_text("Stop and search")
    page.wait_for_timeout(5000)
    page.click("#record")
    expect_first(page, MARKUP_NAME)
    expect(page.locator("#hits p").first).to_contain_text("7 semitones higher")


def test_errors_no_match_and_an_empty_collection_in_plain_words(page, tmp_path):
    page.fill("#notes", "G4 <b>")
    page.click("#search")
    expect(page.locator("#error")).to_contain_text("Note 2, '<b>': not a note")
    page.fill("#notes", "C4 B4 C#4 C5 D4 C#5 Eb4")
    page.click("#search")
    expect(page.locator("#summary")).to_contain_text("No match")
    with serving(tmp_path) as empty:
        page.goto(empty)
        expect(page.locator("#status")).to_contain_text("holds no audio or MIDI files")


def test_pasted_abc(page):
    page.fill("#notes", "X:1\nL:1/8\nK:G\nG2ABd2c2|A2F2G4|")
    expect(page.locator("#roll rect")).to_have_count(8)
    page.keyboard.press("Enter")
    expect_first(page, MARKUP_NAME)


def test_choosing_another_track(page):
    duet = midi_bytes(note_events([pitch + 12 for pitch in PITCHES]), note_events(OTHER_PITCHES, channel=1))
    page.set_input_files("#file", {"name": "duet.mid", "mimeType": "audio/midi", "buffer": duet})
    expect(page.locator("#taken")).to_contain_text("Taken from track 1")
    page.fill("#track", "2")
    page.keyboard.press("Enter")
    expect_first(page, "other.mid")


def test_marking_from_the_keyboard_survives_a_reload(page, marks):
    first = focus_first_hit(page)
    page.keyboard.type("w")
    expect(first).to_have_attribute("data-mark", "wrong")
    page.reload()
    expect(first).to_have_attribute("data-mark", "wrong")
    start, end = (float(first.locator(f"[name={name}]").input_value()) for name in ("start", "end"))
    first.focus()
    page.keyboard.type("]],l../<b>air\n")
    page.keyboard.type("r")
    expect(first).to_have_attribute("data-mark", "right")
    assert (marks / f"{MARKUP_NAME}.txt").read_text() == f"{start + 0.1:.3f}\t{end - 0.05:.3f}\t../<b>air\n"
    assert not (marks / f"{MARKUP_NAME}.wrong").exists()
    page.get_by_role("link", name="Open the recording").first.click()
    expect(page.locator("#figure-list .name")).to_have_text(["../<b>air"])
    expect(page.locator("#timeline")).to_be_focused()
    page.keyboard.type("j")
    expect(page.locator("#selected")).to_contain_text("../<b>air your mark")
    page.keyboard.type("u")
    expect(page.locator("#figure-list .marks")).to_have_text("0")
    assert not (marks / f"{MARKUP_NAME}.txt").exists()


def test_a_mark_that_another_tab_has_changed_is_shown_as_it_now_is(page, marks):
    first = focus_first_hit(page)
    page.keyboard.type("r")
    expect(first).to_have_attribute("data-mark", "right")
    stored = marks / f"{MARKUP_NAME}.txt"
    stored.write_text(stored.read_text().replace(TUNE, "theirs"))
    page.keyboard.type("]")
    expect(page.locator("#error")).to_contain_text("another tab")
    expect(first.locator("[name=label]")).to_have_value("theirs")
    page.keyboard.type("u")
    expect(first).to_have_attribute("data-mark", "")
    assert not stored.exists()


def test_browsing_selecting_a_passage_and_going_back(page):
    page.click("#to-files")
    page.fill("#contains", "IMG")
    expect(page.locator("#file-list a")).to_have_count(1)
    page.click("#file-list a")
    user = PageUser(page)
    user.wait_for_picture()
    user.drag(2.8, 6.6)
    page.click("#hear")
    expect(page.locator("#player")).to_have_js_property("paused", False)
    page.click("#find-passage")
    expect(page.locator("#hits p").first).to_contain_text("0:03.0–0:06.2 · same key")
    assert page.locator("#roll text").all_text_contents() == [
        w.split(":")[0] for w in page.input_value("#notes").split()[1:]
    ]
    page.go_back()
    user.wait_for_picture()
    assert user.selection() == pytest.approx((2.8, 6.6), abs=0.01)
    page.set_input_files("#labeller", {"name": "air.mid", "mimeType": "audio/midi", "buffer": midi_bytes()})
    expect(page.locator("#suggestions input")).to_have_value("air")
    page.click("#discover")
    expect(page.locator("#found")).to_contain_text("No pattern")


def test_filters_and_pages_are_in_the_address(page, tmp_path):
    for key in range(13):
        (tmp_path / f"{key:02}.mid").write_bytes(midi_bytes(note_events([pitch + key % 2 for pitch in PITCHES])))
    with serving(tmp_path) as other:
        page.goto(f"{other}/?{urlencode({'notes': TUNE, 'only_matches': 'true'})}")
        expect(page.locator("#hits li")).to_have_count(10)
        page.locator("#pages").get_by_text("Next").click()
        expect(page.locator("#hits li")).to_have_count(3)
        page.select_option("#only_key", "1")
        expect(page.locator("#hits li")).to_have_count(6)
        page.select_option("#only_file", label="03.mid")
        page.reload()
        expect(page.locator("#hits h3")).to_have_text([re.compile("03.mid")])
        page.go_back()
        expect(page.locator("#hits li")).to_have_count(10)


def test_choosing_a_tune_of_a_book(page):
    book = b"X:1\nT:One\nL:1/8\nK:G\nG2ABd2c2|A2F2G4|\n\nX:2\nT:Two\nL:1/8\nK:C\nC2G_E_B2D2|F2_B,2E4|"
    page.set_input_files("#file", {"name": "book.abc", "mimeType": "text/plain", "buffer": book})
    expect_first(page, MARKUP_NAME)
    page.select_option("#tune", label="2. Two")
    expect_first(page, "other.mid")


def test_the_matches_become_a_figures_marks_in_one_step(page, tmp_path):
    write_midi(tmp_path / "music/other.mid", OTHER_PITCHES)
    for key in range(3):
        (tmp_path / f"music/{key}.mid").write_bytes(midi_bytes(note_events([pitch + key for pitch in PITCHES])))
    with serving(tmp_path / "music", tmp_path / "marks") as other:
        page.goto(f"{other}/?{urlencode({'notes': TUNE})}")
        page.fill("#hits-figure", "air")
        page.keyboard.press("Enter")
        expect(page.locator("#hits [data-mark=right]")).to_have_count(3)
        assert sorted(path.name for path in (tmp_path / "marks").glob("*.txt")) == [f"{n}.mid.txt" for n in range(3)]
        page.click("#to-gallery")
        expect(page.locator("#cards li")).to_have_count(3)
        page.click("#undo-step")
        expect(page.locator("#cards li")).to_have_count(0)
