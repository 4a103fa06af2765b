"""Marking, teaching and reviewing in the page."""

import csv
import os
from urllib.parse import urlencode

import numpy as np
import pytest
from playwright.sync_api import expect

from benchmarks.afternoon import Afternoon
from benchmarks.page_user import PageUser
from melodyhmm.evaluation.events import event_figures
from melodyhmm.spans import Annotation
from tests.learning.gestures import GESTURES, ONE_REGISTER, performance, sung
from tests.learning.settings import BRIEF_VDHMMS, as_words
from tests.sounds import ROOT, write_pitch_track, write_wav
from tests.web.conftest import serving, with_refrain, write_midi

pytestmark = pytest.mark.slow

QUICKLY = as_words(BRIEF_VDHMMS | {"steps": 40, "inputs": "pitch", "trainer.learning.frame_networks": 2})
CLASSIFIER = ROOT / "tests/fixtures/classifier-v3.safetensors"


@pytest.fixture(scope="module")
def takes(tmp_path_factory):
    folder = tmp_path_factory.mktemp("takes")
    truth = []
    for seed in range(2):
        curve, labels = performance(seed, 18, register=ONE_REGISTER)
        path = write_wav(folder / f"take {seed} <i>.wav", sung(curve))
        truth += [Annotation(str(path), *row) for row in labels]
    return folder, truth


@pytest.fixture
def user(blank_page, takes, tmp_path):
    """Someone who has the first recording open, and no marks."""
    with serving(takes[0], tmp_path / "marks", QUICKLY) as address:
        blank_page.goto(f"{address}/?view=recording")
        user = PageUser(blank_page)
        user.wait_for_picture()
        yield user
        blank_page.goto("about:blank")


def stored(tmp_path, suffix="txt"):
    lines = [
        line for path in sorted((tmp_path / "marks").glob(f"*.{suffix}")) for line in path.read_text().splitlines()
    ]
    return [(float(start), float(end), label) for start, end, label in (line.split("\t") for line in lines)]


def about(*rows):
    return [(pytest.approx(start, abs=0.03), pytest.approx(end, abs=0.03), label) for start, end, label in rows]


def settle(user):
    """Wait until the server has every change."""
    user.page.evaluate("import('/static/figures/store.js').then((store) => store.settled())")


def test_from_no_marks_to_the_exported_table(user, takes):
    page, (_, truth) = user.page, takes
    user.click("#teach")
    expect(page.locator("#error")).to_contain_text("mark three of each figure")
    user.click("#to-search")
    afternoon = Afternoon(user, truth, pictures=None)
    afternoon.mark_the_first()
    expect(page.locator("#figure-list .marks")).to_have_text(["3"] * 3)
    assert user.actions["drags"] == 9
    user.click("#teach")
    expect(page.locator("#job")).to_be_visible()
    page.reload()
    user.wait_for_teaching()
    expect(page.locator("#advice")).to_contain_text("of 9 held-out marks were found")

    afternoon.review(1)
    user.click("#to-results")
    expect(page.locator("#summary-rows th")).to_have_count(3)
    assert sorted(page.locator("#summary-rows th").all_text_contents()) == sorted(GESTURES)
    with user.download("#get-table").open() as table:
        rows = list(csv.DictReader(table))
    found = [Annotation(row["file"], float(row["start"]), float(row["end"]), row["label"]) for row in rows]
    assert event_figures(found, truth, seed=0)["f1"] > 0.9
    makers = [row["by"] for row in rows]
    assert 9 < makers.count("person") <= 29
    assert makers.count("model") == sum(bool(row["probability"]) for row in rows) > 0


def test_edges_undo_renaming_and_completeness_survive_a_reload(user, tmp_path):
    page = user.page
    for start, end, name in ((2, 4, "<b>x"), (4, 6, "y"), (8, 9, "<b>x")):
        user.drag(start, end)
        user.mark_as(name)
    page.mouse.click(*user.place_of(3))
    user.drag(2, 1)
    settle(user)
    assert stored(tmp_path) == about((1, 4, "<b>x"), (4, 6, "y"), (8, 9, "<b>x"))
    user.press("Control+z")
    expect(page.locator("#notice")).to_contain_text("Undone")
    assert stored(tmp_path)[0] == about((2, 4, "<b>x"))[0]
    user.press("Control+Shift+Z")
    user.drag(0.5, 10)
    user.press("c")
    page.get_by_label("Rename, merge or delete y").click()
    page.fill("#figure-name", "<b>x")
    expect(page.locator("#save-figure")).to_have_text("Merge")
    user.press("Enter")
    expect(page.locator("#figure-list .name")).to_have_text(["<b>x"])
    user.zoom_to(12)
    page.wait_for_url(lambda url: "span=" in url and "span=20" not in url)
    view = user.view()

    page.reload()
    user.wait_for_picture()
    assert user.view() == pytest.approx(view, abs=0.01)
    expect(page.locator("#complete")).to_have_attribute("aria-pressed", "true")
    assert stored(tmp_path) == about((1, 4, "<b>x"), (4, 6, "<b>x"), (8, 9, "<b>x"))
    assert stored(tmp_path, "complete") == about((0.5, 10, "complete"))


def test_marking_and_playing_by_keyboard_alone(user, tmp_path):
    page = user.page
    for key in ["ArrowRight"] * 5 + ["Shift+ArrowRight"] * 10 + ["n"]:
        user.press(key)
    page.keyboard.type("turn\n")
    expect(page.locator("#new-dialog")).to_be_hidden()
    expect(page.locator("#timeline")).to_be_focused()
    for key in ["Shift+ArrowRight"] * 2 + ["1", "k"] + ["."] * 4:
        user.press(key)
    settle(user)
    assert stored(tmp_path) == about((1, 3, "turn"), (3, 3.4 + 12 * 20 / 1280, "turn"))

    page.keyboard.type("lss ")
    page.wait_for_function("() => player.played.length && player.played.end(0) > 0.3")
    assert page.evaluate("[player.loop, player.playbackRate, player.preservesPitch]") == [True, 0.5, True]
    assert page.evaluate("player.duration") == pytest.approx(0.5875, abs=0.01)
    playhead = page.evaluate("import('/static/desk/desk.js').then(({ desk }) => desk.playhead)")
    assert 3 <= playhead <= 3.6
    while not page.evaluate("document.activeElement.id === 'teach'"):
        user.press("Shift+Tab")


def test_selecting_leftwards_and_by_typed_times(user):
    for key in ["ArrowRight"] * 10 + ["Shift+ArrowLeft"] * 5:
        user.press(key)
    assert user.selection() == pytest.approx((1, 2))
    user.page.fill("#from", "12")
    user.page.fill("#to", "13")
    user.press("Enter")
    expect(user.page.locator("#selected")).to_have_text("1.00 s")
    user.press("z")
    assert user.view() == pytest.approx((11.75, 13.25))


def test_a_mark_that_was_not_kept_is_not_drawn(user):
    user.drag(2, 3)
    user.mark_as("turn")
    user.page.route("**/api/**", lambda route: route.abort())
    user.drag(5, 6)
    user.press("1")
    settle(user)
    expect(user.page.locator("#error")).to_contain_text("The mark was not kept")
    assert user.page.evaluate("import('/static/desk/desk.js').then(({ desk }) => desk.marks.length)") == 1
    assert user.selection() == pytest.approx((5, 6), abs=0.03)


def test_zooming_and_scrolling_by_wheel_keys_and_fingers(user):
    page = user.page
    user.press("z")
    whole = user.view()
    assert whole[0] == 0 and whole[1] > 25
    page.mouse.move(*user.place_of(10))
    page.mouse.wheel(0, -4000)
    start, end = user.view()
    assert (end - start, start < 10.02 and end > 9.98) == (pytest.approx(0.1), True)
    user.press("v")
    user.wait_for_picture()
    for key in ["-"] * 8 + ["PageDown"]:
        user.press(key)
    start, end = user.view()
    assert (end - start, start > 10) == (pytest.approx(0.1 * 1.6**8), True)

    touch = page.context.new_cdp_session(page)
    for kind, places in (("touchStart", (540, 740)), ("touchMove", (440, 840)), ("touchEnd", ())):
        points = [{"x": x, "y": 300, "id": number} for number, x in enumerate(places)]
        touch.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})
    quarter = (end - start) / 4
    assert user.view() == pytest.approx((start + quarter, end - quarter), abs=0.01)
    assert page.input_value("#from") == ""


def test_stray_pitches_do_not_squeeze_the_melody(user):
    melody = np.linspace(60, 70, 200).tolist()
    script = "(pitches) => import('/static/timeline/pitch-range.js').then(({ rangeOf }) => rangeOf(pitches))"
    assert user.page.evaluate(script, [*melody, 30, 31, 82, 95]) == {"low": 59, "high": 71}


def test_every_name_is_drawn_where_marks_are_narrower_than_their_names(user):
    script = """() => import('/static/timeline/items.js').then(({ laidOut }) => {
        const view = { start: 0, end: 1000, width: 1000, x: (time) => time };
        const item = (start) => ({ start, end: start + 35, label: 'zakef-katan', kind: 'right' });
        const items = Array.from({ length: 20 }, (_, number) => item(40 * number));
        return laidOut(document.createElement('canvas').getContext('2d'), view, items).map(({ name }) => name);
    })"""
    assert user.page.evaluate(script) == ["zakef-katan"] * 20


def test_the_theme_follows_the_system_until_one_is_chosen(user):
    page = user.page

    def is_dark():
        user.wait_for_picture()
        ground = page.evaluate("getComputedStyle(document.body).backgroundColor")
        ink = page.evaluate("import('/static/common/theme.js').then(({ palette }) => palette.ink)")
        ground, ink = (int(colour[4:].split(",")[0]) for colour in (ground, ink))
        assert abs(ground - ink) > 150
        return ground < ink

    assert not is_dark()
    page.emulate_media(color_scheme="dark")
    expect(page.locator("html")).to_have_attribute("data-theme", "dark")
    assert is_dark()
    user.press("?")
    page.select_option("#theme", "light")
    page.reload()
    assert not is_dark()


def test_the_review_and_the_gallery_take_one_key(blank_page, tmp_path):
    page, user = blank_page, PageUser(blank_page)
    write_pitch_track(tmp_path / "music/take.f0.csv", performance(0, 9)[0])
    with serving(tmp_path / "music", tmp_path / "marks") as address:
        page.goto(f"{address}/?view=review")
        expect(page.locator("#review-text")).to_contain_text("no proposals yet")
        user.click("#to-files")
        page.set_input_files("#classifier", CLASSIFIER)
        page.get_by_role("link", name="Review the doubtful ones").click()
        asked = []
        for number, key in enumerate("rw1j", 1):
            _, figure = user.question(number)
            asked.append((*user.selection(), figure))
            page.wait_for_function("(seconds) => player.duration > seconds + 0.5", arg=asked[-1][1] - asked[-1][0])
            user.press(key)
        user.question(5)
        first_figure = page.locator("#figure-list .name").first.inner_text()
        assert sorted(stored(tmp_path)) == sorted([asked[0], (*asked[2][:2], first_figure)])
        assert stored(tmp_path, "wrong") == [asked[1]]
        user.press("Control+z")
        assert (user.question(3)[1], stored(tmp_path)) == (asked[2][2], [asked[0]])
        expect(page.locator("#selected")).to_contain_text("proposed")

        # The figure is renamed under the question, and then a key is pressed twice.
        page.get_by_label(f"Rename, merge or delete {asked[2][2]}").click()
        page.fill("#figure-name", "renamed")
        user.press("Enter")
        _, figure = user.question(1)
        page.evaluate(
            "for (const _ of [1, 2]) timeline.dispatchEvent(new KeyboardEvent('keydown', { key: 'r', bubbles: true }))"
        )
        user.question(2)
        assert figure != asked[2][2]
        assert len(stored(tmp_path)) == 2
        expect(page.locator("#figure-list .name")).to_have_count(3)

        page.goto(f"{address}/?{urlencode({'view': 'gallery', 'figure': 'renamed', 'order': 'probability'})}")
        page.locator("#cards .hear").first.focus()
        user.press("w")
        expect(page.locator("#cards .verdict").first).to_have_text("wrong")
        settle(user)
        assert len(stored(tmp_path, "wrong")) == 2
        user.press("Control+z")
        expect(page.locator("#cards .verdict").first).to_contain_text("%")
        expect(page.locator("#cards .hear").first).to_be_focused()


def test_a_pattern_and_a_label_file_become_marks_in_a_file_of_any_name(blank_page, tmp_path):
    page, user = blank_page, PageUser(blank_page)
    write_midi(tmp_path / "music" / os.fsdecode(b"caf\xe9.mid"), with_refrain())
    (labels := tmp_path / "mine.txt").write_text("9\t10\tlink\n")
    with serving(tmp_path / "music", tmp_path / "marks") as address:
        page.goto(f"{address}/?view=files")
        page.get_by_role("link", name="caf\\xe9.mid").click()
        user.click("#discover")
        page.locator("#suggestions input").first.fill("riff")
        places = int(page.locator("#suggestions span").first.inner_text().split()[0])
        user.press("Enter")
        expect(page.locator("#figure-list .marks")).to_have_text([str(places)])
        user.click("#figures .import")
        page.set_input_files("#label-files", labels)
        user.click("#import-dialog .primary")
        expect(page.locator("#import-dialog .problem")).to_contain_text("no recording is called mine")
        user.click("#of-this-one")
        user.click("#import-dialog .primary")
        expect(page.locator("#figure-list .name")).to_have_text(["riff", "link"])
    assert sorted(label for *_, label in stored(tmp_path)) == ["link", *["riff"] * places]
