"""What both tabs share: templates, edits from the browser, slow work and downloads.

The browser sends each edit as text, and the server answers with the whole form, which
`static/app.js` patches into the page. So what was typed lives on the server, whatever is shown.
"""

import asyncio
import functools
import io
import logging
import tempfile
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias, TypeVar

from shiny import Inputs, Session, reactive, ui

from diffpop._errors import InputError, held_warnings
from diffpop._runtime.settings import float64
from diffpop._runtime.threads import Pool
from diffpop.readers.text import MAX_BYTES, check_size
from diffpop.report.output import write_files
from diffpop.report.page import render

T = TypeVar("T")
Edit: TypeAlias = Mapping[str, Any]

# One job at a time: each already uses every core, and Python's warning filters are global.
_WORKER = Pool(1)
# Edits come in bursts, and a change of structure costs a compilation.
_PAUSE_SECONDS = 0.25
_LOG = logging.getLogger("diffpop.app")
html = functools.partial(render, package="diffpop.app")


class Outcome(NamedTuple):
    """What came of a request: a value or an error, and the library's warnings."""

    request: Any = None
    value: Any = None
    error: Exception | None = None
    warnings: tuple[str, ...] = ()


def downloads(**buttons: str) -> ui.Tag:
    """A row of download buttons, labelled by their ids. Results are offered only while fresh."""
    classes = {name: "btn-sm" + " fresh" * (name != "scenario") for name in buttons}
    row = (ui.download_button(name, buttons[name], class_=classes[name]) for name in buttons)
    return ui.div("Download", *row, class_="downloads")


def problem(error: Exception) -> str:
    """An error in words for the page. One that is not the user's is also logged in full."""
    if isinstance(error, InputError):
        return str(error)
    _LOG.error("diffpop app failed", exc_info=error)
    return f"diffpop failed ({type(error).__name__}). The terminal that runs it has the details."


class Form:
    """The edits from one form, each applied once and in order, and the replies to them."""

    def __init__(
        self, name: str, inputs: Inputs, session: Session, apply: Callable[[Edit], None]
    ) -> None:
        self._name, self._session, self._seen = name, session, 0
        self._version = reactive.value(0)

        @reactive.effect
        @reactive.event(inputs[name])
        def _() -> None:
            for edit in inputs[name]():
                if edit["number"] > self._seen:
                    self._seen = edit["number"]
                    try:
                        apply(edit)
                    except LookupError:
                        _LOG.info("An edit came from a form that has since been replaced.")
            self.changed()

    def changed(self) -> None:
        with reactive.isolate():
            self._version.set(self._version() + 1)

    def watch(self) -> None:
        """Have the caller run again after each change."""
        self._version()

    async def show(self, **places: str) -> None:
        """Put HTML into the elements with these ids."""
        message = {"form": self._name, "seen": self._seen, "places": places}
        await self._session.send_custom_message("diffpop", message)


async def in_worker(work: Callable[[Any], Any], request: Any) -> Outcome:
    """Do slow work in float64, while the page stays alive."""

    def job() -> Outcome:
        with held_warnings() as cautions, float64():
            try:
                value, error = work(request), None
            except Exception as failure:  # An error that escaped would end the session.
                value, error = None, failure
        return Outcome(request, value, error, tuple(cautions))

    outcome = await asyncio.wrap_future(_WORKER.submit(job))
    if outcome.error is None or isinstance(outcome.error, InputError):
        return outcome
    return outcome._replace(error=InputError(problem(outcome.error)))


def latest(wanted: Callable[[], T | None], work: Callable[[T], Any]) -> Callable[[], Outcome]:
    """The last outcome of `work`, which follows what is `wanted` and skips what is overtaken."""
    last, newest = reactive.value(Outcome()), [None]

    @reactive.extended_task
    async def task() -> Outcome | None:
        await asyncio.sleep(_PAUSE_SECONDS)
        return None if newest[0] is None else await in_worker(work, newest[0])

    @reactive.effect
    def _() -> None:
        request: Any = wanted()
        newest[0], status = request, task.status()
        with reactive.isolate():
            if status == "success" and (outcome := task.result()):
                last.set(outcome)
            if status != "running" and request is not None and request != last().request:
                task.invoke()

    return last.get


def uploaded(files: list[dict[str, Any]]) -> tuple[str, bytes]:
    """The name and content of an upload."""
    name = files[0]["name"]
    with Path(files[0]["datapath"]).open("rb") as file:
        content = file.read(MAX_BYTES + 1)
    check_size(content, name)
    return name, content


async def made(work: Callable[[Any], T], request: Any) -> T:
    """The value of slow work that a download waits for."""
    outcome = await in_worker(work, request)
    if outcome.error:
        raise outcome.error
    return outcome.value


def zipped(files: Mapping[str, str | bytes]) -> bytes:
    """The files that the command line would write, in one archive."""
    content = io.BytesIO()
    with (
        tempfile.TemporaryDirectory() as folder,
        zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive,
    ):
        for path in write_files(folder, files):
            archive.write(path, path.name)
    return content.getvalue()
