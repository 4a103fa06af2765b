"""Transcribing through the API, and in the page."""

import io
from urllib.parse import unquote

import httpx
import pretty_midi
import pytest
import soundfile
from playwright.sync_api import expect

import melodyhmm
from tests.sounds import PITCHES
from tests.web.conftest import MARKUP_NAME


def test_the_notes_their_files_and_their_sound(address, music):
    with httpx.Client(base_url=f"{address}/api/file/", timeout=120, trust_env=False) as client:

        def get(route, **keys):
            return client.get(route, params={"file": str(music / MARKUP_NAME)} | keys)

        assert get("notes").json() == melodyhmm.transcribe(music / MARKUP_NAME).to_dict()
        midi = pretty_midi.PrettyMIDI(io.BytesIO(get("notes", format="midi", frontend="half_tone").content))
        assert [note.pitch for note in midi.instruments[0].notes] == PITCHES
        for format in ("csv", "f0", "html", "audacity", "sonic", "textgrid", "eaf"):
            assert get("notes", format=format).headers["content-disposition"].startswith('attachment; filename="notes.')
        sound = soundfile.read(io.BytesIO(get("notes/audio", start=2).content))
        assert [note.pitch for note in melodyhmm.transcribe(sound, frontend="half_tone")] == PITCHES
        assert get("scale").json()["scales"][0]["tonic"] == pytest.approx(67, abs=0.07)
        assert get("contours").text.count("\n") == 1 + len(PITCHES)
        assert get("notes", fineness=3).status_code == 400
        assert "written notes" in get("notes", file=str(music / "other.mid")).json()["error"]


@pytest.mark.slow
def test_the_page_draws_plays_and_downloads_them(blank_page, address):
    page = blank_page
    page.goto(f"{address}/?view=recording")
    timeline = page.locator("#timeline")
    expect(page.locator("#recording-name")).to_have_text(MARKUP_NAME)
    expect(timeline).to_have_attribute("aria-busy", "false")
    without_notes = timeline.screenshot()
    page.click("#transcribe")
    expect(page.locator("#transcribed")).to_contain_text("8 notes")
    assert timeline.screenshot() != without_notes

    page.check("#hear-notes")
    page.click("#hear")
    assert "/api/file/notes/audio" in unquote(page.get_attribute("#player", "src"))
    with page.expect_download() as download:
        page.click("#note-tools >> text=MIDI")
    assert len(pretty_midi.PrettyMIDI(str(download.value.path())).instruments[0].notes) == 8

    page.click("#next-file")
    expect(page.locator("#error")).to_contain_text("written notes")
    expect(page.locator("#note-tools")).to_be_hidden()
