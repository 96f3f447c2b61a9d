"""The server answers only its own page. Every request here goes to the server that is started."""

import asyncio
import http.client
from urllib.parse import urlsplit

import pytest
from starlette.responses import PlainTextResponse

from diffpop.app._guard import MAX_UPLOAD, Guard

UPGRADE = {
    "Connection": "Upgrade",
    "Upgrade": "websocket",
    "Sec-WebSocket-Key": "dGhlIHNhbXBsZSBub25jZQ==",
    "Sec-WebSocket-Version": "13",
}


@pytest.fixture
def ask(address):
    port = urlsplit(address).port

    def ask(path="/", method="GET", **headers):
        connection = http.client.HTTPConnection("127.0.0.1", port, timeout=60)
        headers = {name: value.format(port=port) for name, value in headers.items()}
        connection.request(method, path, headers=headers)
        with connection.getresponse() as response:
            connection.close()
            return response

    return ask


@pytest.mark.parametrize("host", ["127.0.0.1:{port}", "localhost:{port}", "LOCALHOST:{port}"])
def test_its_own_page_is_served_and_may_not_be_framed(ask, host):
    response = ask(Host=host)
    assert response.status == 200
    assert response.getheader("Content-Security-Policy") == "frame-ancestors 'self'"
    assert ask("/websocket/", Host=host, Origin=f"http://{host}", **UPGRADE).status == 101


@pytest.mark.parametrize(
    "host",
    [
        *("other.example:{port}", "localhost.other.example:{port}", "other.example", "localhost"),
        *("localhost:1", "x@localhost:{port}", "localhost:{port}/x", "localhost:x", ""),
    ],
)
def test_another_host_is_refused(ask, host):
    assert ask(Host=host).status == ask("/static/app.js", Host=host).status == 403
    assert ask("/websocket/", Host=host, Origin=f"http://{host}", **UPGRADE).status == 403


@pytest.mark.parametrize(
    "origin", ["http://other.example", "http://127.0.0.1:1", "null", "http://127.0.0.1:{port}0"]
)
def test_another_page_is_refused(ask, origin):
    assert ask("/websocket/", Origin=origin, **UPGRADE).status == 403
    assert ask("/session/0/upload/0", "POST", Origin=origin).status == 403


def test_an_upload_past_the_limit_is_refused_before_any_of_it_is_sent(ask):
    assert (
        ask("/session/0/upload/0", "POST", **{"Content-Length": f"{MAX_UPLOAD + 1}"}).status == 413
    )


def answer(host, server, hosts=(), chunks=0):
    """The status from a guard called as a server would call it, and how many chunks it read."""
    sent, read = [], []

    async def inner(scope, receive, send):
        for _ in range(chunks):
            await receive()
        await PlainTextResponse("")(scope, receive, send)

    async def receive():
        read.append(1)
        return {"type": "http.request", "body": bytes(MAX_UPLOAD // 10), "more_body": True}

    async def send(message):
        sent.append(message)

    scope = {
        "type": "http",
        "scheme": "http",
        "server": server,
        "headers": [(b"host", host.encode())],
    }
    asyncio.run(Guard(inner, hosts)(scope, receive, send))
    return sent[0]["status"], len(read)


def test_an_upload_of_no_stated_length_is_cut_off():
    assert answer("localhost:8", ("127.0.0.1", 8), chunks=10) == (200, 10)
    assert answer("localhost:8", ("127.0.0.1", 8), chunks=1000) == (413, 11)


@pytest.mark.parametrize(
    ("host", "server", "hosts", "status"),
    [
        ("[::1]:8", ("::1", 8), (), 200),
        ("127.0.0.1", ("::ffff:127.0.0.1", 80), (), 200),
        ("192.0.2.1:8", ("192.0.2.1", 8), (), 200),
        ("localhost:8", ("192.0.2.1", 8), (), 403),
        ("park.example:8", ("192.0.2.1", 8), ["Park.example"], 200),
        ("park.example:9", ("192.0.2.1", 8), ["park.example"], 403),
        ("localhost:9", ("127.0.0.1", 8), ["localhost:9"], 200),
    ],
)
def test_the_addresses_that_it_was_started_for(host, server, hosts, status):
    assert answer(host, server, hosts)[0] == status
