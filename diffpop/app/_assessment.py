"""The Assessment tab: upload a survey table, confirm its columns, and read the advice."""

from collections.abc import AsyncIterator
from typing import Any, NamedTuple

import jax
from shiny import Inputs, Session, reactive, render, req, ui

from diffpop import datasets
from diffpop._errors import InputError
from diffpop.app._columns import CHOICES, Upload, read
from diffpop.app._question import MAIN, MORE, NOISES, READING, Question, blamed, reworded
from diffpop.app._session import Form, downloads, html, latest, uploaded, zipped
from diffpop.assessment.job import assess
from diffpop.data import Surveys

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
            ui.input_file("survey_file", "", button_label="Upload a survey table"),
            ui.HTML(html("examples.html", name="survey_example", examples=_EXAMPLES)),
            downloads(advice_archive="Results", advice_report="Report"),
            class_="toolbar",
        ),
        ui.div(id="question"),
        ui.div(id="advice"),
    )


def serve(inputs: Inputs, session: Session) -> None:
    question, stages = Question(), ["Starting"]
    form = Form("assessment", inputs, session, question.apply)

    @reactive.effect
    @reactive.event(inputs.survey_file)
    def _() -> None:
        try:
            question.open(*uploaded(inputs.survey_file()))
        except InputError as error:
            question.notice = str(error)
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

    reading = latest(upload, read)

    def request() -> _Request | None:
        table, (values, faults) = upload(), question.values()
        return _Request(table, values) if table and question.confirmed and not faults else None

    def work(asked: _Request) -> dict[str, str]:
        stages[:] = ["Starting"]
        found = read(asked.upload)
        if found.surveys is None:
            raise InputError(found.fault)
        return _files(found.surveys, dict(asked.values), stages)

    advice = latest(request, work)

    def answered() -> bool:
        return request() is not None and advice().request == request()

    @reactive.effect
    async def _() -> None:
        last, faults, failure = reading(), question.values()[1], ""
        working = request() is not None and not answered()
        if working:
            reactive.invalidate_later(1)
        elif answered() and advice().error:
            failure = str(advice().error)
            faults |= {name: reworded(failure)} if (name := blamed(failure)) else {}
        page = html(
            "question.html",
            question=question,
            reading=last.value,
            fault=reworded(str(last.error or (last.value and last.value.fault) or "")),
            cautions=[reworded(text) for text in last.warnings],
            is_read=last.request == upload(),
            faults=faults,
            failure=reworded(failure),
            state="working" if working else "current" if answered() and not failure else "stopped",
            stage=stages[-1],
            choices=CHOICES,
            labels=READING,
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


def _files(surveys: Surveys, values: dict[str, Any], stages: list[str]) -> dict[str, str]:
    del values["survey_at"]
    key = jax.random.key(values.pop("seed"))
    removals = [values.pop("removals")] if "removals" in values else []
    result = assess(surveys, key=key, removals=removals, progress=stages.append, **values)
    stages.append("Writing the report")
    return result.files()
