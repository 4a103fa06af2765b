"""Finding the files of a collection."""

import os
from collections.abc import Collection
from pathlib import Path

from melodyhmm.errors import FileError
from melodyhmm.io.audio import is_audio
from melodyhmm.io.files import PathLike, expand
from melodyhmm.io.pieces import NOTE_SUFFIXES, format_of
from melodyhmm.io.pitch_tracks import is_pitch_track

AUDIO_SUFFIXES = frozenset(
    f".{suffix}"
    for suffix in [
        "3gp",
        "aac",
        "ac3",
        "aif",
        "aifc",
        "aiff",
        "alac",
        "amr",
        "ape",
        "asf",
        "au",
        "avi",
        "bwf",
        "caf",
        "dsf",
        "dts",
        "flac",
        "flv",
        "gsm",
        "m4a",
        "m4b",
        "m4v",
        "mka",
        "mkv",
        "mov",
        "mp2",
        "mp3",
        "mp4",
        "mpc",
        "mpeg",
        "mpg",
        "mts",
        "oga",
        "ogg",
        "ogv",
        "opus",
        "ra",
        "rf64",
        "snd",
        "spx",
        "tta",
        "w64",
        "wav",
        "wave",
        "webm",
        "wma",
        "wmv",
        "wv",
    ]
)
_CLUTTER_SUFFIXES = frozenset(
    f".{suffix}"
    for suffix in [
        "accurip",
        "asd",
        "bmp",
        "changes",
        "csv",
        "cue",
        "db",
        "doc",
        "docx",
        "ffp",
        "gif",
        "gz",
        "heic",
        "htm",
        "html",
        "ini",
        "jpeg",
        "jpg",
        "json",
        "lab",
        "log",
        "lrc",
        "m3u",
        "m3u8",
        "md",
        "md5",
        "nfo",
        "npy",
        "npz",
        "pdf",
        "pls",
        "png",
        "py",
        "rows",
        "rtf",
        "safetensors",
        "sfv",
        "srt",
        "svg",
        "tif",
        "tiff",
        "tmp",
        "tsv",
        "txt",
        "url",
        "webp",
        "wpl",
        "xls",
        "xlsx",
        "xml",
        "xspf",
        "yaml",
        "zip",
    ]
)
_CLUTTER_FOLDERS = ("__MACOSX", ".git", ".svn", ".AppleDouble", "@eaDir", "$RECYCLE.BIN", ".Trash", ".Trashes")


def find_media(location: PathLike, also: Collection[str] = ()) -> tuple[list[Path], list[FileError]]:
    """The audio files, MIDI files and scores at ``location``, in order, and the folders that could not be read.

    A file that is named outright is always returned. In a folder, files with a suffix in ``also`` are too.
    """
    names, problems = list_media(location, also)
    root = expand(location)
    return [root / name for name in names], problems


def list_media(location: PathLike, also: Collection[str] = ()) -> tuple[list[str], list[FileError]]:
    """As ``find_media``, with each path as text from ``location`` on. That of ``location`` itself is a dot."""
    if not os.fspath(location):
        raise FileError("''", "the path is empty")
    root = expand(location)
    try:
        if not root.is_dir():
            root.stat()
            return ["."], []
    except OSError as error:
        raise FileError(location, "no such file or folder" if isinstance(error, FileNotFoundError) else error) from None
    files, problems, visited, waiting = [], [], set(), [(root, "")]
    while waiting:
        folder, before = waiting.pop()
        try:
            status = folder.stat()
            # Some file systems give every folder the number 0.
            if (identity := (status.st_dev, status.st_ino) if status.st_ino else folder.resolve()) in visited:
                continue
            visited.add(identity)
            with os.scandir(folder) as listing:
                entries = sorted(listing, key=lambda entry: entry.name)
        except OSError as error:
            problems.append(FileError(folder, error))
            continue
        for entry in entries:
            if not _is_folder(entry):
                files += [before + entry.name] if is_wanted(entry, also) else []
            elif entry.name not in _CLUTTER_FOLDERS:
                # Links wait until last, so that a folder is listed under its real name.
                waiting.insert(
                    0 if entry.is_symlink() else len(waiting), (folder / entry.name, before + entry.name + os.sep)
                )
    if not files:
        raise problems[0] if problems else FileError(location, "the folder holds no audio or MIDI files, and no scores")
    return sorted(files, key=lambda name: name.replace(os.sep, "\0")), problems


def subfolders(folder: Path) -> list[Path]:
    """The folders directly inside ``folder``, in order, without hidden ones."""
    try:
        with os.scandir(folder) as listing:
            names = [entry.name for entry in listing if _is_folder(entry)]
    except OSError as error:
        raise FileError(folder, "no such folder" if isinstance(error, FileNotFoundError) else error) from None
    return [folder / name for name in sorted(names) if not name.startswith(".") and name not in _CLUTTER_FOLDERS]


def _is_folder(entry: os.DirEntry) -> bool:
    try:
        return entry.is_dir()
    except OSError:  # a link to itself
        return False


def is_wanted(path: Path | os.DirEntry, also: Collection[str]) -> bool:
    """A file whose name promises sound is kept, so that its failure is reported. Any other must prove itself."""
    suffix = path.name[dot:].lower() if (dot := path.name.rfind(".")) > 0 else ""
    if path.name.startswith("._"):
        return False
    if suffix in AUDIO_SUFFIXES or suffix in NOTE_SUFFIXES or suffix in also or is_pitch_track(path.name):
        return True
    try:
        if suffix in _CLUTTER_SUFFIXES:
            return suffix in (".xml", ".txt") and format_of(path) is not None
        return format_of(path) is not None or is_audio(path)
    except FileError:
        return False
