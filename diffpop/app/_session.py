"""What both tabs share: templates, edits from the browser, uploads and downloads.

The browser sends each edit as text, and the server answers with the whole form, which
`static/app.js` patches into the page. So what was typed lives on the server, whatever is shown.
"""

import functools
import io
import logging
import tempfile
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeAlias

from shiny import Inputs, Session, reactive, ui

from diffpop.app._guard import MAX_UPLOAD, TOO_LARGE
from diffpop.report.output import write_files
from diffpop.report.page import render

Edit: TypeAlias = Mapping[str, Any]

_LOG = logging.getLogger("diffpop.app")
html = functools.partial(render, package="diffpop.app")


def upload_button(name: str, label: str, multiple: bool = False) -> ui.Tag:
    """The browser sends no file past the limit, but an edit for `refusal`."""
    button = ui.input_file(name, "", multiple=multiple, button_label=label)
    return ui.div(button, data_most=MAX_UPLOAD)


def downloads(**buttons: str) -> ui.Tag:
    """A row of download buttons, labelled by their ids. Results are offered only while fresh."""
    classes = {name: "btn-sm" + " fresh" * (name != "scenario") for name in buttons}
    row = (ui.download_button(name, buttons[name], class_=classes[name]) for name in buttons)
    return ui.div("Download", *row, class_="downloads")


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

    async def show_progress(self, progress: Any) -> None:
        await self.show(**{f"{self._name}-job": html("progress.html", progress=progress)})

    async def show(self, **places: str) -> None:
        """Put HTML into the elements with these ids."""
        message = {"form": self._name, "seen": self._seen, "places": places}
        await self._session.send_custom_message("diffpop", message)


def uploaded(files: list[dict[str, Any]]) -> dict[str, bytes]:
    """The content of each file of an upload, by name."""
    return {file["name"]: Path(file["datapath"]).read_bytes() for file in files}


def refusal(edit: Edit) -> str:
    """What to say if an edit tells of a file that was too large to send."""
    return f"{edit.get('value')} {TOO_LARGE}" if edit.get("action") == "oversize" else ""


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
