import pytest

import diffpop as dp
from diffpop.plot._style import axes
from diffpop.report import _page

PAGE = """{% extends "base.html" %}{% from "macros.html" import figure, table, warnings %}
{% block content %}{{ table([name, "n"], [[name, 2230.0]], name) }}{{ warnings([name]) }}
{{ figure(drawing, name) }}{% endblock %}"""


def test_users_text_stays_text():
    name = '<b>"A" & B</b>'
    template = _page._environment().from_string(PAGE)
    page = _page.render(template, title=name, name=name, seed=0, drawing=axes(size=(1, 1))[0])
    assert "<b>" not in page
    assert page.count("&lt;b&gt;&#34;A&#34; &amp; B") == 8
    assert f"diffpop {dp.__version__}, seed 0" in page
    assert "<td>2,230</td>" in page
    assert 'src="data:image/png;base64,iVBOR' in page


@pytest.mark.parametrize(
    ("value", "shown"),
    [(0.5, "0.500"), (99.96, "100"), (-0.0, "0"), (1.2e-7, "1.20e-07"), (None, "–"), (True, "yes")],
)
def test_number(value, shown):
    assert _page.number(value) == shown


def test_percent_keeps_small_chances_possible():
    shown = [_page.percent(value) for value in (0, 1e-5, 0.05, 0.99999, 1, float("nan"))]
    assert shown == ["0.0%", "<0.1%", "5.0%", ">99.9%", "100.0%", "–"]
