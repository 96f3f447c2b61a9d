"""The Assessment tab: upload a survey table, confirm its columns, and read the advice."""

from collections.abc import AsyncIterator
from typing import Any, NamedTuple

import jax
from shiny import Inputs, Session, reactive, render, req, ui

from diffpop import datasets
from diffpop._errors import InputError
from diffpop._options import options_spelled
from diffpop._runtime.progress import checkpoint
from diffpop.app._columns import CHOICES, Upload, read
from diffpop.app._jobs import Latest
from diffpop.app._question import LABELS, MAIN, MORE, NOISES, Question, blamed, in_form
from diffpop.app._session import Form, downloads, html, upload_button, uploaded, zipped
from diffpop.assessment.job import assess

_EXAMPLES = {
    "hluhluwe_white_rhino": "Hluhluwe-iMfolozi white rhino",
    "hluhluwe_black_rhino": "Hluhluwe-iMfolozi black rhino",
}


class _Request(NamedTuple):
    upload: Upload
    values: dict[str, Any]


def layout() -> ui.Tag:
    return ui.div(
        {"data-form": "assessment", "class": "assessment"},
        ui.div(
            upload_button("survey_file", "Upload a survey table"),
            ui.HTML(html("examples.html", name="survey_example", examples=_EXAMPLES)),
            downloads(advice_archive="Results", advice_report="Report"),
            class_="toolbar",
        ),
        ui.div(id="question"),
        ui.div(id="assessment-job"),
        ui.div(id="advice"),
    )


def serve(inputs: Inputs, session: Session) -> None:
    question = Question()
    form = Form("assessment", inputs, session, question.apply)

    @reactive.effect
    @reactive.event(inputs.survey_file)
    def _() -> None:
        question.open(*uploaded(inputs.survey_file()).popitem())
        form.changed()

    @reactive.effect
    @reactive.event(inputs.survey_example)
    def _() -> None:
        if (name := inputs.survey_example()) in _EXAMPLES:
            question.open(f"{name}.csv", datasets.path(name).read_bytes())
            form.changed()

    def upload() -> Upload | None:
        form.watch()
        return question.upload()

    reading = Latest(session, upload, options_spelled(in_form)(read))

    def request() -> _Request | None:
        table, (values, faults) = upload(), question.values()
        return _Request(table, values) if table and question.confirmed and not faults else None

    advice = Latest(session, request, _files, form.show_progress)

    def answered() -> bool:
        return request() is not None and advice().request == request()

    @reactive.effect
    async def _() -> None:
        last, faults, failure = reading(), question.values()[1], ""
        working = request() is not None and not answered()
        if answered() and advice().error:
            name, failure = blamed(str(advice().error))
            faults |= {name: failure} if name else {}
        page = html(
            "question.html",
            question=question,
            reading=last.value,
            fault=str(last.error or (last.value and last.value.fault) or ""),
            cautions=last.warnings,
            is_read=last.request == upload(),
            faults=faults,
            failure=failure,
            state="working" if working else "current" if answered() and not failure else "stopped",
            choices=CHOICES,
            labels=LABELS,
            main=MAIN,
            more=MORE,
            noises=NOISES,
        )
        await form.show(question=page)

    def files() -> dict[str, str]:
        return (answered() and advice().value) or {}

    @reactive.effect
    async def _() -> None:
        await form.show(advice=html("advice.html", page=files().get("report.html")))

    @render.download_button(filename="assessment.zip")
    async def advice_archive() -> AsyncIterator[bytes]:
        yield zipped(req(files()))

    @render.download_button(filename="assessment.html")
    async def advice_report() -> AsyncIterator[str]:
        yield req(files())["report.html"]


@options_spelled(in_form)
def _files(asked: _Request) -> dict[str, str]:
    found, values = read(asked.upload), dict(asked.values)
    if found.surveys is None:
        raise InputError(found.fault)
    del values["survey_at"]
    key = jax.random.key(values.pop("seed"))
    removals = [values.pop("removals")] if "removals" in values else []
    result = assess(found.surveys, key=key, removals=removals, progress=checkpoint, **values)
    checkpoint("Writing the report")
    return result.files()
