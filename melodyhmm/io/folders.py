"""Finding the files of a collection."""

import os
from collections import deque
from collections.abc import Collection, Hashable
from pathlib import Path

from melodyhmm.errors import FileError
from melodyhmm.io.audio import is_audio
from melodyhmm.io.files import PathLike, expand
from melodyhmm.io.pieces import NOTE_SUFFIXES, format_of
from melodyhmm.io.pitch_tracks import is_pitch_track


def _suffixes(names: str) -> frozenset[str]:
    """Turn words such as ``"mp3 wav"`` into suffixes with their dots."""
    return frozenset(f".{name}" for name in names.split())


AUDIO_SUFFIXES = _suffixes(
    "3gp aac ac3 aif aifc aiff alac amr ape asf au avi bwf caf dsf dts flac flv gsm m4a m4b m4v mka mkv mov mp2 mp3 "
    "mp4 mpc mpeg mpg mts oga ogg ogv opus ra rf64 snd spx tta w64 wav wave webm wma wmv wv"
)
# Files that often lie beside music, and are passed over without a look at their content.
_CLUTTER_SUFFIXES = _suffixes(
    "accurip asd bmp changes csv cue db doc docx ffp gif gz heic htm html ini jpeg jpg json lab log lrc m3u m3u8 md "
    "md5 nfo npy npz pdf pls png py rows rtf safetensors sfv srt svg tif tiff tmp tsv url webp wpl xls xlsx xspf "
    "yaml zip"
)
# Files that may hold a score, and never hold audio.
_TEXT_SUFFIXES = _suffixes("txt xml")
_CLUTTER_FOLDERS = ("__MACOSX", ".git", ".svn", ".AppleDouble", "@eaDir", "$RECYCLE.BIN", ".Trash", ".Trashes")


def find_media(location: PathLike, also: Collection[str] = ()) -> tuple[list[Path], list[FileError]]:
    """Find the audio files, MIDI files and scores at ``location``, at any depth.

    Args:
        location: A folder or a file. A file that is named outright is always returned.
        also: More suffixes, such as ``".txt"``, whose files are returned from a folder.

    Returns:
        The files in order, and an error for each folder that could not be read.

    Raises:
        FileError: If the location is missing, or holds no such files.
    """
    names, problems = list_media(location, also)
    root = expand(location)
    return [root / name for name in names], problems


def list_media(location: PathLike, also: Collection[str] = ()) -> tuple[list[str], list[FileError]]:
    """Find the same files as ``find_media``, but return each path as text and relative to ``location``.

    Returns:
        The relative paths in order, and an error for each folder that could not be read. If ``location`` is itself a
        file, its path is ``"."``.
    """
    if not os.fspath(location):
        raise FileError("''", "the path is empty")
    root = expand(location)
    try:
        if not root.is_dir():
            root.stat()  # raises the reason, if the file cannot be reached
            return ["."], []
    except FileNotFoundError:
        raise FileError(location, "no such file or folder") from None
    except OSError as error:
        raise FileError(location, error) from None

    names, problems = _walk(root, also)
    if not names:
        raise problems[0] if problems else FileError(location, "the folder holds no audio or MIDI files, and no scores")
    # With the separator below every other character, a folder's files stay together.
    names.sort(key=lambda name: name.replace(os.sep, "\0"))
    return names, problems


def _walk(root: Path, also: Collection[str]) -> tuple[list[str], list[FileError]]:
    """Search ``root`` for the files that ``is_wanted`` accepts. Links are followed, and each folder is entered once.

    Returns:
        The files' paths relative to ``root``, unsorted, and an error for each folder that could not be read.
    """
    names = []
    problems = []
    visited = set()
    waiting = deque([(root, "")])  # each folder, with the prefix of its files' relative paths
    while waiting:
        folder, prefix = waiting.pop()
        try:
            identity = _identity_of(folder)
            if identity in visited:
                continue
            visited.add(identity)
            with os.scandir(folder) as listing:
                entries = sorted(listing, key=lambda entry: entry.name)
        except OSError as error:
            problems.append(FileError(folder, error))
            continue
        for entry in entries:
            if not _is_folder(entry):
                if is_wanted(entry, also):
                    names.append(prefix + entry.name)
            elif entry.name not in _CLUTTER_FOLDERS:
                subfolder = (folder / entry.name, prefix + entry.name + os.sep)
                if entry.is_symlink():  # links wait until last, so that a folder is listed under its real name
                    waiting.appendleft(subfolder)
                else:
                    waiting.append(subfolder)
    return names, problems


def _identity_of(folder: Path) -> Hashable:
    """Return a value that is the same for every path to one folder."""
    status = folder.stat()
    if status.st_ino == 0:  # some file systems give every folder this number
        return folder.resolve()
    return status.st_dev, status.st_ino


def subfolders(folder: Path) -> list[Path]:
    """List the folders directly inside ``folder``, in order, without hidden ones and those that systems leave about."""
    try:
        with os.scandir(folder) as listing:
            names = [entry.name for entry in listing if _is_folder(entry)]
    except FileNotFoundError:
        raise FileError(folder, "no such folder") from None
    except OSError as error:
        raise FileError(folder, error) from None
    return [folder / name for name in sorted(names) if not name.startswith(".") and name not in _CLUTTER_FOLDERS]


def _is_folder(entry: os.DirEntry) -> bool:
    try:
        return entry.is_dir()
    except OSError:  # a link to itself
        return False


def is_wanted(path: Path | os.DirEntry, also: Collection[str]) -> bool:
    """Check whether a file that was found in a folder belongs to the collection.

    A file whose suffix is that of audio or notes, or is in ``also``, is accepted unread, so that a damaged one is
    reported later. One with a suffix that is known not to be music is rejected unread. Any other is opened, and
    accepted if it holds notes or audio.
    """
    name = path.name
    if name.startswith("._"):  # macOS's metadata about the file of that name
        return False
    dot = name.rfind(".")
    suffix = name[dot:].lower() if dot > 0 else ""
    if suffix in AUDIO_SUFFIXES or suffix in NOTE_SUFFIXES or suffix in also or is_pitch_track(name):
        return True
    if suffix in _CLUTTER_SUFFIXES:
        return False
    try:
        if format_of(path) is not None:
            return True
        return suffix not in _TEXT_SUFFIXES and is_audio(path)
    except FileError:
        return False
