"""A painter gives the image that the command would have drawn, or leaves the drawing to it."""

import os
import sys

import pytest

from diffpop.report import painter
from diffpop.report.painter import Chart

DRAWINGS = """
import os
import sys
import warnings

import diffpop.assessment._drawing
from diffpop.plot import style

drawn_here = []


def line(command, fault=None):
    drawn_here.append(fault)
    if os.getpid() != command:
        assert "jax" not in sys.modules
        print("This is no part of an image.")
        if fault == "crash":
            os._exit(1)
    if fault == "warning":
        warnings.warn("It is crowded.")
    figure, ax = style.axes(size=(1.5, 1))
    ax.plot([1, 3, 2])
    return figure
"""


def chart(fault=None):
    return Chart("some_drawings", "line", {"command": os.getpid(), "fault": fault})


@pytest.fixture
def drawn_here(tmp_path, monkeypatch):
    (tmp_path / "some_drawings.py").write_text(DRAWINGS)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(painter, "_is_worthwhile", lambda: True)
    yield __import__("some_drawings").drawn_here
    del sys.modules["some_drawings"]


def test_the_painter_draws_the_same_image_and_hands_back_warnings_and_failures(drawn_here):
    with painter.painting():
        painter.begin(chart())
        image = painter.png(chart())
        assert drawn_here == []
        with pytest.warns(UserWarning, match="crowded"):
            assert painter.png(chart("warning")) == image
        assert painter.png(chart("crash")) == image
    assert drawn_here == ["warning", "crash"]
    assert not painter.is_painting()


def test_a_painter_that_cannot_start_is_not_missed(drawn_here, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "executable", str(tmp_path / "no-python"))
    with painter.painting():
        assert painter.png(chart()).startswith(b"\x89PNG")
    assert drawn_here == [None]


@pytest.mark.parametrize(("cores", "loaded"), [(1, False), (2, True), (2, False)])
def test_it_needs_a_second_core_and_matplotlib_not_yet_loaded(monkeypatch, cores, loaded):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(cores), raising=False)
    modules = {"matplotlib": None} if loaded else {}
    monkeypatch.setattr(painter, "sys", type("sys", (), {"executable": "py", "modules": modules}))
    assert painter._is_worthwhile() == (cores == 2 and not loaded)
