"""XML, plain or in a compressed MusicXML archive, parsed so that it can neither open anything nor grow."""

import io
import re
import zipfile
import zlib
from typing import NoReturn
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from melodyhmm.errors import InputError
from melodyhmm.io.files import decode_text

LARGEST_XML = 64 << 20
ZIP_SIGNATURE = b"PK\x03\x04"
_MOST_TAGS = 4_000_000
_CONTAINER = "META-INF/container.xml"
_DECLARED = re.compile(rb"<\?xml[^>]{0,100}encoding\s*=\s*[\"']([\w.-]{1,30})")


def parse_xml(data: bytes) -> Element:
    """Tags lose their namespace prefix."""
    declared = _DECLARED.search(data[:1024])
    text = decode_text(data, declared[1].decode() if declared else None).strip(" \t\r\n\0\x1a")
    if text.count("<") > _MOST_TAGS:
        raise InputError(f"too large: the limit is {_MOST_TAGS:,} XML tags")
    text = re.sub(r"[\0-\x08\x0b\x0c\x0e-\x1f]", " ", text)  # exporters let them into titles and lyrics
    # Expat reads no DTD and no external entity unless it is given a handler for them.
    parser, builder = expat.ParserCreate(), TreeBuilder()
    parser.buffer_text, parser.specified_attributes = True, True
    parser.StartElementHandler, parser.EndElementHandler = builder.start, builder.end
    parser.CharacterDataHandler = builder.data
    parser.EntityDeclHandler = parser.AttlistDeclHandler = _refuse_declaration
    try:
        parser.Parse(text, True)
    except (expat.ExpatError, UnicodeError) as error:
        raise InputError(f"damaged XML: {error}") from None
    root = builder.close()
    for element in root.iter() if ":" in root.tag else ():
        element.tag = element.tag.rpartition(":")[2]
    return root


def _refuse_declaration(*_: object) -> NoReturn:
    raise InputError("it declares XML entities or attributes, which could expand without end: the limit is none")


def unpacked_score(data: bytes) -> bytes:
    """The main file of an ``.mxl`` archive."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            names = archive.namelist()
            roots = parse_xml(_member(archive, _CONTAINER)).iter("rootfile") if _CONTAINER in names else ()
            listed = [name for root in roots if (name := root.get("full-path")) in archive.NameToInfo]
            others = (name for name in names if not name.startswith(("META-INF", "__MACOSX")))
            if not (found := listed or [name for name in others if name.lower().endswith((".xml", ".musicxml"))]):
                raise InputError("the archive holds no MusicXML")
            return _member(archive, found[0])
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError, OverflowError, RuntimeError):
        raise InputError("the archive is damaged, or has a password") from None


def _member(archive: zipfile.ZipFile, name: str) -> bytes:
    # Only deflate is unpacked a little at a time, and MusicXML allows no other method.
    if archive.getinfo(name).compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise InputError("the archive is not compressed with deflate, as MusicXML must be")
    with archive.open(name) as member:
        if len(data := member.read(LARGEST_XML + 1)) > LARGEST_XML:
            raise InputError(f"the archive unpacks too large: the limit is {LARGEST_XML >> 20} MB")
    return data
