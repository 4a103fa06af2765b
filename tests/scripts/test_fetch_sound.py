import pytest

from scripts import fetch_sound

COPYRIGHT = """Format: https://www.debian.org/doc/packaging-manuals/copyright-format/1.0/

Files: *
License: GPL-2+

Files:
 base/music/free.ogg
 base/music/theme*.ogg
License: CC-BY-SA-3.0

Files: base/music/theme2.ogg
License: CC-BY-NC-3.0
 The text of the licence.

Files: icons/*
License: CC0
"""


@pytest.mark.parametrize(
    ("package", "name", "use"),
    [
        ("ufoai-music", "free.ogg", "backing"),
        ("ufoai-music", "theme1.ogg", "backing"),
        ("ufoai-music", "theme2.ogg", "other"),
        ("ufoai-music", "unlisted.ogg", "other"),
        ("asc-music", "free.ogg", "held-out"),
    ],
)
def test_a_network_hears_only_what_is_freely_licensed_and_not_held_out(package, name, use, tmp_path):
    (tmp_path / name).write_bytes(bytes(400_000))
    assert fetch_sound._use_of(package, tmp_path / name, COPYRIGHT) == use
