"""Unpack real speech and music from Debian's packages, without installing them. Run ``apt-get update`` first.

    python -m scripts.fetch_sound FOLDER

``speech`` and ``backing`` have Creative Commons licences, and are all that a network may hear. ``other`` is only
searched, to fit a null model. ``held-out`` is for measuring false matches, so nothing may be trained or fitted on it.
"""

import argparse
import re
import shutil
import subprocess
import tempfile
import zipfile
from email.parser import HeaderParser
from fnmatch import fnmatch
from pathlib import Path

SPEECH = tuple(f"asterisk-core-sounds-{language}-g722" for language in ("en", "es", "fr", "it", "ru"))
# Their copyright files are prose, and give one licence for all.
WHOLLY_CC_BY_SA = ("asterisk-moh-opsound-g722", "fretsonfire-songs-muldjord", "singularity-music")
LICENSED_BY_FILE = ("drascula-music", "flare-game", "hyperrogue-music", "supertuxkart-data", "ufoai-music")
HELD_OUT = ("asc-music", "nexuiz-music", "planetblupi-music-ogg", "wesnoth-1.16-music")
_FREE_TO_TRAIN_ON = re.compile(r"CC-BY(-SA)?-\d\.\d\+?|CC0(-1\.0)?|public-domain")
_LEAST_MUSIC_BYTES = 300 << 10  # smaller files are sound effects


def licence_of(name: str, copyright_text: str) -> str:
    """A file's licence in Debian's machine-readable format, where the last paragraph that matches counts.

    The paragraphs give paths in the source package, so only their last parts are compared.
    """
    licence = ""
    for paragraph in map(HeaderParser().parsestr, copyright_text.split("\n\n")):
        patterns = [pattern for pattern in paragraph.get("Files", "").split() if not pattern.endswith("/*")]
        if any(fnmatch(name, pattern.rpartition("/")[2]) for pattern in patterns):
            licence = paragraph["License"].split("\n")[0].strip()
    return licence


def _unpack(package: str, into: Path) -> None:
    subprocess.run(["apt-get", "download", "-qq", package], cwd=into, check=True)
    subprocess.run(["dpkg", "--extract", next(into.glob("*.deb")), into], check=True)
    for archive in [path for path in into.rglob("*.pk3") if not path.is_symlink()]:
        with zipfile.ZipFile(archive) as files:
            files.extractall(archive.with_suffix(".unzipped"))


def _use_of(package: str, path: Path, copyright_text: str) -> str | None:
    if package in SPEECH:
        return "speech"
    if path.stat().st_size <= _LEAST_MUSIC_BYTES:
        return None
    if package in HELD_OUT:
        return "held-out"
    is_free = package in WHOLLY_CC_BY_SA or _FREE_TO_TRAIN_ON.fullmatch(licence_of(path.name, copyright_text))
    return "backing" if is_free else "other"


def fetch(package: str, folder: Path) -> None:
    with tempfile.TemporaryDirectory() as work:
        _unpack(package, Path(work))
        credit = Path(work, "usr/share/doc", package, "copyright")
        copyright_text = credit.read_text() if credit.exists() else ""
        (folder / "credits" / f"{package}.txt").write_text(copyright_text)
        for path in sorted(Path(work).rglob("*")):
            is_sound = path.suffix in (".g722", ".ogg", ".mp3") and not path.is_symlink()
            if is_sound and (use := _use_of(package, path, copyright_text)):
                (folder / use / package).mkdir(parents=True, exist_ok=True)
                shutil.move(path, folder / use / package / f"{path.parent.name}-{path.name}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    (folder / "credits").mkdir(parents=True, exist_ok=True)
    for package in (*SPEECH, *WHOLLY_CC_BY_SA, *LICENSED_BY_FILE, *HELD_OUT):
        fetch(package, folder)


if __name__ == "__main__":
    main()
