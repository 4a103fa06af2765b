"""Bodies on their way in and out: uploads under a limit, JSON, and sound in ranges."""

import math
import re
from typing import Annotated, Any

from fastapi import Depends, HTTPException, Request, Response
from numpy.typing import NDArray
from starlette.requests import ClientDisconnect

from melodyhmm.output.text import as_json

LARGEST_UPLOAD = 25 << 20
_MOST_DISCARDED = 4 << 30
_RANGE = re.compile(r"bytes=([0-9]{0,18})-([0-9]{0,18})", re.IGNORECASE)


async def upload(request: Request) -> bytes:
    """Read a request's body, or refuse it if it has more than ``LARGEST_UPLOAD`` bytes.

    A body that is too large is still read, since a client that is cut off while it sends never sees the answer.
    """
    too_large = HTTPException(413, f"the file is too large: the limit is {LARGEST_UPLOAD >> 20} MB")
    declared = request.headers.get("content-length", "")
    waits_for_leave = request.headers.get("expect", "").lower() == "100-continue"
    if declared.isdecimal() and int(declared) > (LARGEST_UPLOAD if waits_for_leave else _MOST_DISCARDED):
        raise too_large
    body = bytearray()
    size = 0
    try:
        async for chunk in request.stream():
            size += len(chunk)
            if size <= LARGEST_UPLOAD:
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


def with_nulls(values: NDArray) -> list[float | None]:
    """Round ``[values]`` to two decimals for JSON, which has null in place of NaN."""
    return [None if math.isnan(value) else round(value, 2) for value in values.tolist()]


def in_range(request: Request, body: bytes, media_type: str) -> Response:
    """Answer with the range of a body that a request asks for, because Safari plays only what it can fetch so."""
    headers = {"Accept-Ranges": "bytes"}
    wanted = _wanted_range(request.headers.get("range", ""), len(body))
    if wanted is None:
        return Response(body, 200, headers, media_type)
    first, last = wanted
    if first > last:
        return Response(None, 416, headers | {"Content-Range": f"bytes */{len(body)}"})
    headers["Content-Range"] = f"bytes {first}-{last}/{len(body)}"
    return Response(body[first : last + 1], 206, headers, media_type)


def _wanted_range(header: str, size: int) -> tuple[int, int] | None:
    """Give the first and the last byte that a header asks for; or ``None`` if it is malformed, or asks for several."""
    wanted = _RANGE.fullmatch(header.strip())
    if wanted is None:
        return None
    first, last = wanted.groups()
    if first and last:
        return (int(first), min(int(last), size - 1)) if int(first) <= int(last) else None
    if first:
        return int(first), size - 1
    if last:  # by itself, it counts the bytes at the end
        return max(0, size - int(last)), size - 1
    return None
