"""Serve only the app's own page, at its own addresses, and take no upload past the limit.

Any web page can ask a browser to reach a port on its computer, by a WebSocket or by a name that is
made to resolve there (DNS rebinding). The Origin and Host headers give both away.
"""

import ipaddress
from collections.abc import Iterable
from urllib.parse import urlsplit

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

MAX_UPLOAD = 20_000_000
TOO_LARGE = f"is larger than the app's limit of {MAX_UPLOAD / 1e6:g} MB. Save the table on its own."


class _TooLargeError(Exception):
    """A request's body has passed the limit."""


class Guard:
    """An ASGI application in front of another.

    It answers at the address that a connection came to, at `localhost` if that is loopback, and at
    `hosts`. Each of those is a name, with a port if that is not the server's own.
    """

    def __init__(self, app: ASGIApp, hosts: Iterable[str] = ()) -> None:
        self._app, self._hosts = app, [place_of(host) for host in hosts]

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            return await self._app(scope, receive, send)
        headers, size = Headers(scope=scope), 0

        async def counted() -> Message:
            nonlocal size
            message = await receive()
            size += len(message.get("body", b""))
            if size > MAX_UPLOAD:
                raise _TooLargeError
            return message

        async def unframed(message: Message) -> None:
            if size > MAX_UPLOAD:
                return  # The application's own error gives way to the refusal.
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message)["Content-Security-Policy"] = "frame-ancestors 'self'"
            await send(message)

        if not self._is_own(scope, headers):
            if scope["type"] == "websocket":
                return await send({"type": "websocket.close", "code": 1008})
            text, status = "diffpop answers only its own page, at the address that it printed.", 403
        else:
            text, status = f"The file {TOO_LARGE}", 413
            try:
                if int(headers.get("content-length", 0)) <= MAX_UPLOAD:
                    return await self._app(scope, counted, unframed)
            except _TooLargeError:
                pass
        await PlainTextResponse(text, status, {"Connection": "close"})(scope, receive, send)

    def _is_own(self, scope: Scope, headers: Headers) -> bool:
        hosts, (address, port) = headers.getlist("host"), scope.get("server") or ("", None)
        try:
            (host,) = hosts
            name, asked = place_of(host)
            local = ipaddress.ip_address(address)
        except ValueError:
            return False
        local = getattr(local, "ipv4_mapped", None) or local
        own = [(str(local), None), *[("localhost", None)] * local.is_loopback, *self._hosts]
        asked = asked or (443 if scope["scheme"] in ("https", "wss") else 80)
        # A program that is no browser sends no origin, and could send any.
        origins = {origin.lower() for origin in headers.getlist("origin")}
        pages = {f"{scheme}://{host.lower()}" for scheme in ("http", "https")}
        return origins <= pages and any((name, asked) == (n, p or port) for n, p in own)


def place_of(host: str) -> tuple[str, int | None]:
    """The name and any port in `name`, `name:port` or `[::1]:port`, or else `ValueError`."""
    parts = urlsplit(f"//{host}")
    if not parts.hostname or parts.netloc != host or "@" in host:
        raise ValueError(repr(host))
    return parts.hostname, parts.port
