"""The Viability tab: a scenario's form beside its results."""

import asyncio
from collections.abc import AsyncIterator, Callable
from pathlib import Path
from typing import Any

from shiny import Inputs, Session, reactive, render, req, ui

from diffpop import datasets
from diffpop._errors import InputError, held_warnings
from diffpop._runtime.settings import carried
from diffpop.app._draft import Draft
from diffpop.app._editor import Editor
from diffpop.app._jobs import Latest, made, problem
from diffpop.app._opening import blank_draft, draft_of
from diffpop.app._results import Request, Results
from diffpop.app._session import Form, downloads, html, upload_button, uploaded, zipped
from diffpop.app._writing import document_of
from diffpop.scenario import Scenario, read_scenario
from diffpop.scenario.bundled import bundled_names
from diffpop.scenario.reader import parse_scenario

_RESULTS = ("standing", "viability-job", "outcome")


def layout() -> ui.Tag:
    examples = html("examples.html", name="example", examples=bundled_names())
    blank = ui.tags.button(
        "Start from blank tables", class_="btn btn-default", data_input="example", value=""
    )
    upload = upload_button("scenario_file", "Upload a scenario", multiple=True)
    offered = downloads(scenario="Scenario", archive="Results", report="Report")
    return ui.div(
        {"data-form": "viability", "class": "viability"},
        ui.div(ui.HTML(examples), upload, blank, offered, class_="toolbar"),
        ui.div(id="opening"),
        ui.div(
            ui.div(id="editor", class_="pane"),
            ui.div(*(ui.div(id=name) for name in _RESULTS), class_="pane results"),
            class_="panes",
        ),
    )


def serve(inputs: Inputs, session: Session) -> None:
    editor, results = Editor(), Results()
    form = Form("viability", inputs, session, editor.apply)

    @reactive.calc
    def request() -> Request | None:
        form.watch()
        return editor.request()

    outcome = Latest(session, request, results.view, form.show_progress, Request.serves)

    async def open_draft(make: Callable[[], tuple[Draft, tuple[str, ...]]]) -> None:
        try:
            with held_warnings() as cautions:
                draft, notes = await asyncio.to_thread(carried(make))
            editor.open(draft, tuple(note for note in notes if note not in cautions), cautions)
        except Exception as error:  # The draft that is open must outlive any file.
            editor.notice = problem(error)
        form.changed()

    @reactive.effect
    @reactive.event(inputs.example)
    async def _() -> None:
        name = inputs.example()
        await open_draft(lambda: (_example(name) if name in bundled_names() else blank_draft(), ()))

    @reactive.effect
    @reactive.event(inputs.scenario_file)
    async def _() -> None:
        files = inputs.scenario_file()
        await open_draft(lambda: _upload(uploaded(files)))

    @reactive.effect
    async def _() -> None:
        await form.show(**editor.places(request(), outcome()))

    @reactive.effect
    async def _() -> None:
        if (last := outcome()).value:
            await form.show(outcome=html("warnings.html", items=last.warnings) + last.value)

    def draft() -> Any:
        return req(editor.draft)

    def document() -> dict[str, Any]:
        tables, mistakes = document_of(draft())
        req(not mistakes)
        return tables

    @render.download_button(filename="scenario.toml")
    async def scenario() -> AsyncIterator[str]:
        whole = document() | draft().others
        yield (await asyncio.to_thread(carried(Scenario), whole)).to_text()

    @render.download_button(filename="simulation.zip")
    async def archive() -> AsyncIterator[bytes]:
        yield zipped(await made(results.files, document()))

    @render.download_button(filename="report.html")
    async def report() -> AsyncIterator[str]:
        yield (await made(results.files, document()))["report.html"]


def _upload(files: dict[str, bytes]) -> tuple[Draft, tuple[str, ...]]:
    """The one scenario among some files, and how the tables that it names were read."""
    names = [name for name in files if name.lower().endswith((".toml", ".toml.txt"))]
    if len(names) != 1:
        raise InputError(
            "Choose one scenario, a file ending in .toml, with any tables that it names. A table "
            "of yearly counts belongs on the Assessment tab, and a life table can be pasted into "
            "blank tables."
        )
    scenario = parse_scenario(files[names[0]], names[0], files)
    return draft_of(scenario), scenario.notes


def _example(name: str) -> Draft:
    # By its path, since a bare name would prefer a file in the server's working folder.
    return draft_of(read_scenario(Path(datasets.__file__).with_name(f"{name}.toml")))
