"""The Shiny application: one page, with a tab for each question and a guide."""

from collections.abc import Iterable
from pathlib import Path

from shiny import App, Inputs, Outputs, Session, ui

from diffpop.app import _assessment, _viability
from diffpop.app._guard import Guard
from diffpop.app._session import html


def create_app(hosts: Iterable[str] = ()) -> Guard:
    """The application, for any ASGI server. All that the page loads comes from that server.

    It answers at the server's own address, and at `hosts`: names, each perhaps with a port.
    """
    page = ui.page_navbar(
        ui.nav_panel("Viability", _viability.layout()),
        ui.nav_panel("Assessment", _assessment.layout()),
        ui.nav_panel("Guide", ui.HTML(html("guide.html"))),
        title="diffpop",
        lang="en",
        id="section",
        header=ui.head_content(
            ui.tags.link(rel="icon", href="data:,"),
            ui.tags.link(rel="stylesheet", href="static/app.css"),
            ui.tags.script(src="static/app.js", defer=True),
        ),
    )

    def server(inputs: Inputs, outputs: Outputs, session: Session) -> None:
        _viability.serve(inputs, session)
        _assessment.serve(inputs, session)

    static = {"/static": Path(__file__).with_name("static")}
    return Guard(App(page, server, static_assets=static), hosts)
