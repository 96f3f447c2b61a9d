"""`diffpop app`: viability and assessment in a web browser."""

import ipaddress
import os
import socket
import tempfile
import threading
import webbrowser
from functools import partial
from importlib.util import find_spec
from typing import Annotated

import typer

from diffpop._errors import InputError
from diffpop._runtime.interrupt import tidied
from diffpop.cli._options import option
from diffpop.cli._terminal import say

_USUAL_PORT = 8765

Host = Annotated[str, option("ADDRESS", "Where to listen. By default, this computer only.")]
_PORT = option("N", f"By default {_USUAL_PORT}, or any that is free.", min=0, max=65535)
Port = Annotated[int | None, _PORT]
Browser = Annotated[bool, typer.Option(help="Open the page in a web browser.")]
_ALLOWED = option("NAME[:PORT]", "Another address to answer at, as through a tunnel. Repeatable.")
Allowed = Annotated[list[str] | None, _ALLOWED]


def command(
    host: Host = "127.0.0.1", port: Port = None, browser: Browser = True, allow_host: Allowed = None
) -> None:
    """Explore viability and assess surveys in a web browser, with no code."""
    if find_spec("shiny") is None:
        raise InputError('The app is an extra. Install it with: pip install "diffpop[app]"')
    with _listener(host, port) as listener:
        import uvicorn

        from diffpop.app.page import create_app

        address, port = listener.getsockname()[:2]
        bound = ipaddress.ip_address(address)
        names = [host] * bool(host and ":" not in host and host != address)
        names += [socket.gethostname()] * bound.is_unspecified
        try:
            app = create_app([*names, *(allow_host or ())])
        except ValueError as error:
            raise InputError(f"--allow-host takes NAME or NAME:PORT, not {error}.") from None
        server = uvicorn.Server(uvicorn.Config(app, log_config=None))
        name = "localhost" if bound.is_unspecified else f"[{bound}]" if ":" in address else bound
        url = f"http://{name}:{port}/"
        if not bound.is_loopback:
            say("Warning: the app has no password. Anyone who can reach it can use it.", "yellow")
        say(f"diffpop is at {url}")
        say("Press Ctrl-C to stop it.")
        if browser:
            # A browser that runs in the terminal would not return.
            threading.Thread(target=webbrowser.open, args=(url,), daemon=True).start()
        # Uploads wait in temporary files, which Ctrl-C must not leave behind.
        scratch = tempfile.TemporaryDirectory(prefix="diffpop-app-")
        with (
            tidied(scratch.cleanup),
            tidied(partial(setattr, tempfile, "tempdir", tempfile.tempdir)),
        ):
            tempfile.tempdir = scratch.name
            server.run([listener])


def _listener(host: str, port: int | None) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host, _USUAL_PORT if port is None else port), family=family)
    except OSError as error:
        if port is None:
            return _listener(host, 0)
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
        raise InputError(
            f"The app cannot listen on {host}, port {port}: {cause}. Try another --host or --port."
        ) from None
