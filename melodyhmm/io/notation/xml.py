"""Parsing untrusted XML safely, whether it is plain or in a compressed MusicXML archive.

A document cannot make the parser open another file or an address, and cannot expand without limit, either by entities
or by decompression.
"""

import io
import re
import zipfile
import zlib
from typing import NoReturn
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from melodyhmm.errors import InputError
from melodyhmm.io.files import decode_text

LARGEST_XML = 64 << 20  # bytes
ZIP_SIGNATURE = b"PK\x03\x04"
_MOST_TAGS = 4_000_000
_CONTAINER = "META-INF/container.xml"  # the member of an archive that names its main file
_DECLARED_ENCODING = re.compile(rb"<\?xml[^>]{0,100}encoding\s*=\s*[\"']([\w.-]{1,30})")
# XML forbids these, but exporters let them into titles and lyrics.
_CONTROL_CHARACTER = re.compile(r"[\0-\x08\x0b\x0c\x0e-\x1f]")
_ARCHIVE_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError, OverflowError, RuntimeError)


def parse_xml(data: bytes) -> Element:
    """Parse a document and return its root. If that has a namespace prefix, all tags lose theirs.

    Raises:
        InputError: If the document is damaged or too large, or declares entities.
    """
    declaration = _DECLARED_ENCODING.search(data[:1024])
    encoding = declaration[1].decode() if declaration else None
    text = decode_text(data, encoding).strip(" \t\r\n\0\x1a")
    if text.count("<") > _MOST_TAGS:
        raise InputError(f"too large: the limit is {_MOST_TAGS:,} XML tags")
    text = _CONTROL_CHARACTER.sub(" ", text)

    builder = TreeBuilder()
    try:
        _safe_parser(builder).Parse(text, True)
    except (expat.ExpatError, UnicodeError) as error:
        raise InputError(f"damaged XML: {error}") from None
    root = builder.close()
    if ":" in root.tag:
        for element in root.iter():
            element.tag = element.tag.rpartition(":")[2]
    return root


def _safe_parser(builder: TreeBuilder) -> expat.XMLParserType:
    """Make an Expat parser that feeds ``builder``, and raises an ``InputError`` at an entity or attribute declaration.

    Those declarations are what could let a small document expand without limit.
    """
    # Expat reads no DTD and no external entity unless it is given a handler for them.
    parser = expat.ParserCreate()
    parser.buffer_text = True
    parser.specified_attributes = True
    parser.StartElementHandler = builder.start
    parser.EndElementHandler = builder.end
    parser.CharacterDataHandler = builder.data
    parser.EntityDeclHandler = _refuse_declaration
    parser.AttlistDeclHandler = _refuse_declaration
    return parser


def _refuse_declaration(*_: object) -> NoReturn:
    raise InputError("it declares XML entities or attributes, which could expand without end: the limit is none")


def unpacked_score(data: bytes) -> bytes:
    """Unpack the main file of an ``.mxl`` archive."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            return _unpack_member(archive, _main_member(archive))
    except InputError:  # That is a ValueError too, but has its own message.
        raise
    except _ARCHIVE_ERRORS:
        raise InputError("the archive is damaged, or has a password") from None


def _main_member(archive: zipfile.ZipFile) -> str:
    """Return the name of an archive's score: the first file that its container lists, or else the first XML file."""
    names = archive.namelist()
    present = set(names)
    if _CONTAINER in present:
        container = parse_xml(_unpack_member(archive, _CONTAINER))
        for root_file in container.iter("rootfile"):
            name = root_file.get("full-path")
            if name is not None and name in present:
                return name
    for name in names:
        if name.lower().endswith((".xml", ".musicxml")) and not name.startswith(("META-INF", "__MACOSX")):
            return name
    raise InputError("the archive holds no MusicXML")


def _unpack_member(archive: zipfile.ZipFile, name: str) -> bytes:
    """Unpack one file of an archive. Past ``LARGEST_XML`` bytes, stop and raise an ``InputError``."""
    # Only deflate is unpacked a little at a time, and MusicXML allows no other method.
    if archive.getinfo(name).compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise InputError("the archive is not compressed with deflate, as MusicXML must be")
    with archive.open(name) as member:
        data = member.read(LARGEST_XML + 1)
    if len(data) > LARGEST_XML:
        raise InputError(f"the archive unpacks too large: the limit is {LARGEST_XML >> 20} MB")
    return data
