import pytest

import diffpop as dp
from diffpop.plot.style import axes
from diffpop.report import kit, page

NAME = '<b>"A" & B</b>'


class Everything(kit.Report):
    document = _attachments = None

    def _head(self):
        return NAME, NAME, 0

    def _parts(self):
        table = dp.results.Table(NAME, [NAME, "n"], [[NAME, 2230.0]])
        yield from (NAME, None, kit.Heading(NAME), table, kit.Highlighted(table, 0))
        yield from (kit.Answer([NAME]), kit.Warnings([NAME]), kit.Notes([NAME]))
        yield kit.Drawing(lambda: axes(size=(1, 1))[0], NAME)


def test_users_text_stays_text_in_every_part():
    html = Everything().page()
    assert "<b>" not in html
    assert html.count("&lt;b&gt;&#34;A&#34; &amp; B") == 16
    assert f"diffpop {dp.__version__}, seed 0" in html
    assert (html.count("<td>2,230</td>"), html.count('<tr class="highlight">')) == (2, 1)
    assert 'src="data:image/png;base64,iVBOR' in html


@pytest.mark.parametrize(
    ("value", "shown"),
    [(0.5, "0.500"), (99.96, "100"), (-0.0, "0"), (1.2e-7, "1.20e-07"), (None, "–"), (True, "yes")],
)
def test_number(value, shown):
    assert page.number(value) == shown


def test_percent_keeps_small_chances_possible():
    shown = [page.percent(value) for value in (0, 1e-5, 0.05, 0.99999, 1, float("nan"))]
    assert shown == ["0.0%", "<0.1%", "5.0%", ">99.9%", "100.0%", "–"]
