import socket
import sys

import pytest
import uvicorn
from typer.testing import CliRunner

from diffpop.cli import application


@pytest.fixture
def run(monkeypatch):
    """The command, with a server that notes where it would listen and then stops."""
    places = []
    monkeypatch.setattr(
        uvicorn.Server, "run", lambda _, sockets: places.append(sockets[0].getsockname())
    )
    return lambda *options: (
        CliRunner().invoke(application(), ["app", "--no-browser", *options]),
        places,
    )


def test_it_listens_on_the_loopback_address(run):
    result, ((host, port),) = run("--port", "0")
    assert (result.exit_code, host) == (0, "127.0.0.1")
    assert f"http://127.0.0.1:{port}/" in result.stdout


def test_a_port_in_use(run, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as other:
        taken = other.getsockname()[1]
        result, places = run("--port", str(taken))
        assert (result.exit_code, places) == (2, [])
        assert f"cannot listen on 127.0.0.1, port {taken}" in result.stderr
        monkeypatch.setattr("diffpop.cli.app._USUAL_PORT", taken)
        result, ((_, port),) = run()
        assert port != taken


def test_another_address_to_answer_at(run):
    assert run("--port", "0", "--allow-host", "localhost:9000")[0].exit_code == 0
    result, _ = run("--port", "0", "--allow-host", "http://park.example")
    assert (result.exit_code, "takes NAME or NAME:PORT" in result.stderr) == (2, True)


def test_without_the_extra_it_says_what_to_install(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "shiny", None)
    result, _ = run()
    assert result.exit_code == 2
    assert 'pip install "diffpop[app]"' in result.stderr
