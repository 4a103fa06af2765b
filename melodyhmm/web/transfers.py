"""Bodies on their way in and out: uploads under a limit, and sound in ranges."""

import re
from typing import Annotated, Any

from fastapi import Depends, HTTPException, Request, Response
from starlette.requests import ClientDisconnect

from melodyhmm.output.text import as_json

LARGEST_UPLOAD = 25 << 20
_MOST_DISCARDED = 4 << 30
_RANGE = re.compile(r"bytes=([0-9]{0,18})-([0-9]{0,18})", re.IGNORECASE)


async def upload(request: Request) -> bytes:
    """A body that is too large is still read, since a client that is cut off while it sends never sees the answer."""
    too_large = HTTPException(413, f"the file is too large: the limit is {LARGEST_UPLOAD >> 20} MB")
    declared, waits = (
        request.headers.get("content-length", ""),
        request.headers.get("expect", "").lower() == "100-continue",
    )
    if declared.isdecimal() and int(declared) > (LARGEST_UPLOAD if waits else _MOST_DISCARDED):
        raise too_large
    body, size = bytearray(), 0
    try:
        async for chunk in request.stream():
            if (size := size + len(chunk)) <= LARGEST_UPLOAD:
                body += chunk
            elif size > _MOST_DISCARDED:
                break
    except ClientDisconnect:
        raise HTTPException(400, "the upload was cut off") from None
    if size > LARGEST_UPLOAD:
        raise too_large
    return bytes(body)


Body = Annotated[bytes, Depends(upload)]  # first among the arguments, so that it is read before any refusal


def json_response(value: Any, status: int = 200) -> Response:
    return Response(as_json(value), status, media_type="application/json")


def in_range(request: Request, body: bytes, media_type: str) -> Response:
    """Safari plays only what it can fetch in ranges. Several at once, or a malformed one, get the whole body."""
    headers, wanted = {"Accept-Ranges": "bytes"}, _RANGE.fullmatch(request.headers.get("range", "").strip())
    if not wanted or not any(wanted.groups()) or (all(wanted.groups()) and int(wanted[1]) > int(wanted[2])):
        return Response(body, 200, headers, media_type)
    first = int(wanted[1]) if wanted[1] else max(0, len(body) - int(wanted[2]))
    last = min(int(wanted[2]) if all(wanted.groups()) else len(body), len(body) - 1)
    if first > last:
        return Response(None, 416, headers | {"Content-Range": f"bytes */{len(body)}"})
    return Response(
        body[first : last + 1], 206, headers | {"Content-Range": f"bytes {first}-{last}/{len(body)}"}, media_type
    )
