"""What keeps other web sites, open in the same browser, away from the collection."""

import ipaddress
import socket
from collections.abc import Awaitable, Callable
from urllib.parse import urlsplit

from fastapi import Request, Response
from fastapi.responses import JSONResponse

_HEADERS = {
    "Cache-Control": "no-cache",  # or a browser may keep old scripts after an upgrade
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'; base-uri 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}
_LOOPBACK_NAMES = ("localhost", "127.0.0.1", "::1")


def _address(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(host)
    except ValueError:
        return None


def is_loopback(host: str) -> bool:
    address = _address(host)
    return address.is_loopback if address else host == "localhost"


def is_own_host(header: str, bound_to: str) -> bool:
    """Check whether a ``Host`` header names this server, which listens on the address ``bound_to``.

    A hostile site can point its own name at this machine, so only our names pass. On all interfaces, addresses do too.
    """
    try:
        name = urlsplit(f"//{header}").hostname or ""
    except ValueError:
        return False
    bound = _address(bound_to)
    on_all_interfaces = bound is not None and bound.is_unspecified
    is_this_machine = on_all_interfaces and (_address(name) is not None or name == socket.gethostname().lower())
    return "@" not in header and (name in (*_LOOPBACK_NAMES, bound_to.lower()) or is_this_machine)


def same_origin_only(
    bound_to: str,
) -> Callable[[Request, Callable[[Request], Awaitable[Response]]], Awaitable[Response]]:
    """Make the middleware that refuses other hosts and origins, and that puts our headers on every answer."""

    async def guard(request: Request, call_next: Callable[[Request], Awaitable[Response]]) -> Response:
        host = request.headers.get("host", "")
        origin = request.headers.get("origin")
        if not is_own_host(host, bound_to):
            response: Response = JSONResponse({"error": "refused: the request is addressed to another host"}, 403)
        elif origin not in (None, f"http://{host}", f"https://{host}"):
            response = JSONResponse({"error": "refused: the request comes from another site"}, 403)
        else:
            response = await call_next(request)
        response.headers.update(_HEADERS)
        return response

    return guard
