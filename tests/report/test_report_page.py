"""The HTML report, and the display in notebooks."""

import base64
import math
from dataclasses import replace
from html.parser import HTMLParser
from xml.etree import ElementTree

import pytest
import torch
from scipy import stats

import torchrare as tr
from torchrare.report import write_report
from torchrare.results.estimates import from_log_runs

HOSTILE = "<script>alert(1)</script> & $\\nonsense{$ 温度"


class Page(HTMLParser):
    """The tags, the text and the figures' own text, as a browser would parse them."""

    def __init__(self, source):
        super().__init__()
        self.tags, self.text, self.figures, self.links = set(), "", {}, []
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        named = dict(attributes)
        self.links += [named[key] for key in ("src", "href") if key in named]
        if tag == "img":
            drawing = ElementTree.fromstring(base64.b64decode(named["src"].partition(",")[2]))
            self.figures[named["alt"]] = "".join(drawing.itertext())

    def handle_data(self, data):
        self.text += data


@pytest.fixture
def page(tmp_path):
    def of(result, *arguments, **options):
        file = write_report(result, tmp_path / "report.html", *arguments, **options)
        return Page(file.read_text(encoding="utf-8"))

    return of


def test_users_text_stays_text_and_warnings_come_first(page):
    system = tr.systems.drifted_brownian(beta=1)
    options = {"observables": {HOSTILE: system.xi}, "keep_paths": True, "backend": "tensor"}
    result = tr.ams(system.problem, system.xi, replicas=20, runs=2, **options)
    result = replace(result, warnings=[f"Beware {HOSTILE}"], settings={HOSTILE: HOSTILE})
    view = tr.systems.View(variables={HOSTILE: system.xi}, time_unit="$\x07s")
    shown = page(result, system.problem, view=view, title=HOSTILE)
    assert "script" not in shown.tags and shown.text.count(HOSTILE) == 6
    assert HOSTILE in shown.figures["Paths"] and "duration ($ s)" in shown.figures["Durations"]
    assert shown.text.index("Beware") < shown.text.index("Probability")
    assert all(link.startswith("data:image/") for link in shown.links)

    notebook = Page(result._repr_html_())
    assert "script" not in notebook.tags and notebook.text.count(HOSTILE) == 2
    assert notebook.text.startswith("Warning") and result._figure() in notebook.text


@pytest.mark.parametrize(
    ("logs", "words", "figures"),
    [
        ([-math.inf] * 4, "95% interval [0, 0.6", set()),
        ([-3.0], "no error control", set()),
        ([-3.0] * 2, "0.0497871", {"Independent runs"}),
        ([-1000.0, -1000.1, -999.9], "10−435", {"Independent runs", "Running estimate"}),
    ],
)
def test_degenerate_results_have_a_report(page, logs, words, figures):
    shown = page(from_log_runs(torch.tensor(logs), method="ams"))
    assert words in shown.text and "nan" not in shown.text and set(shown.figures) == figures


def test_an_infinite_time_has_a_report(page):
    never = tr.Estimate(
        method="transition_time", quantity="time", value=math.inf, std_error=math.nan
    )
    assert "∞" in page(never).text


def test_a_time_shows_its_terms(page):
    system = tr.systems.double_well(beta=2, dt=0.01)
    shown = page(tr.transition_time(system.problem, system.xi, replicas=32, runs=4, burn_in=1))
    assert "T1+T2" in shown.text and "1 / the mean time" in shown.text
    assert "Running estimate" in shown.figures


def test_particles_show_the_tail_and_the_density(page):
    walk = tr.systems.gaussian_walk()
    options = {"replicas": 200, "runs": 1, "keep_paths": True, "backend": "tensor"}
    shown = page(tr.ips(walk.problem, walk.log_potential, **options), walk)
    assert set(shown.figures) == {"Paths in time", "Tail", "Density"}


@pytest.mark.parametrize(
    ("method", "figure"),
    [("form", "Importance"), ("subset", "Inputs"), ("monte_carlo", "Running estimate")],
)
def test_static_results_have_their_own_figures(page, method, figure):
    event = tr.static.Event(lambda x: x[:, 0], [stats.norm()], above=2.0)
    shown = page(getattr(tr.static, method)(event))
    assert figure in shown.figures and "Calls to f" in shown.text


def test_an_existing_file_is_kept(page):
    result = tr.Estimate(method="ams", value=0.5, std_error=0.1)
    page(result)
    with pytest.raises(tr.TorchrareError, match="overwrite=True"):
        page(result)
    assert "0.5" in page(result, overwrite=True).text
