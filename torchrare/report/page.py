"""The HTML report: one file, with no scripts and no links to anything outside it."""

import base64
import html
import math
import os
import re
from collections.abc import Iterator, Mapping
from itertools import groupby
from pathlib import Path
from typing import Any

from torchrare import __version__
from torchrare.errors import TorchrareError
from torchrare.report.drawing import checked
from torchrare.report.panels import Panel, panels
from torchrare.report.scenes import Scene, make_scene
from torchrare.results.estimates import Estimate, with_time_unit
from torchrare.storage.files import write_atomically

_CSS = """
:root { color: #1d2530; background: #fff; font: 16px/1.5 system-ui, sans-serif; }
body { max-width: 68rem; margin: 0 auto; padding: 2.5rem 1.5rem; overflow-wrap: anywhere; }
h1 { font-size: 1.5rem; margin: 0 0 1.25rem; }
h2 { font-size: 1.1rem; margin: 2.5rem 0 1rem; padding-top: 1rem; border-top: 1px solid #dfe3e8; }
p { margin: 0; }
.soft, dt, th, figcaption, footer { color: #5b6675; }
.warnings { margin: 0 0 1.5rem; padding: .8rem 1.1rem; border-left: 4px solid #d9661f;
  background: #fdf3ea; }
.warnings p + p { margin-top: .4rem; }
.value { font-size: clamp(1.7rem, 6vw, 2.8rem); font-weight: 600; line-height: 1.25; }
sup { font-size: .65em; line-height: 0; }
dl { display: flex; flex-wrap: wrap; gap: .75rem 2.5rem; margin: 1.5rem 0 0; }
dt { font-size: .85rem; }
dd { margin: 0; font-size: 1.1rem; }
.grid { display: grid; gap: 1.75rem 2.5rem; align-items: start;
  grid-template-columns: repeat(auto-fill, minmax(min(24rem, 100%), 1fr)); }
figure { margin: 0; break-inside: avoid; }
img { width: 100%; display: block; }
figcaption { font-size: .875rem; margin-top: .25rem; }
figcaption b, caption { color: #1d2530; font-weight: 600; }
table { border-collapse: collapse; width: 100%; font-size: .925rem; }
caption { text-align: left; padding-bottom: .3rem; }
th, td { text-align: left; vertical-align: top; padding: .3rem 1rem .3rem 0; font-weight: 400;
  border-bottom: 1px solid #eef0f3; font-variant-numeric: tabular-nums; min-width: 5rem; }
.grid th { width: 50%; }
.note { margin-top: 1rem; }
.formula { margin-bottom: .75rem; }
footer { margin-top: 3rem; font-size: .85rem; }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"

_HEADINGS = {
    "probability": "Probability",
    "time": "Mean transition time",
    "expectation": "Mean",
    "free-energy difference": "Free energy of B above A, in kT",
}
_TERMS = {
    "rate": "1 / the mean time",
    "p": "the probability that an exit from A goes on to B",
    "T1+T2": "the mean time of a loop from A back to A",
    "T1+T3": "the mean time of the last trip, from A to B",
    "duration": "the mean duration of a reactive path",
    "time back": "the mean time from B to A",
    "free-energy difference": "of B's basin above A's, in kT",
    "reactive share": "the share of the shots that ran from one set to the other",
}


def write_report(
    result: Estimate,
    path: str | os.PathLike[str],
    problem: Any = None,
    *,
    view: Any = None,
    title: str = "",
    overwrite: bool = False,
) -> Path:
    """Write one self-contained HTML page: warnings, the estimate, and every plot that applies.

    Args:
        result: Any result.
        path: The file to write.
        problem, view: As for `plot_paths`.
        title: The heading of the page.
        overwrite: Whether to replace an existing file.
    """
    file = Path(path).expanduser()
    if file.exists() and not overwrite:
        raise TorchrareError(f"{file} exists. Choose another name, or give overwrite=True.")
    scene = make_scene(checked(result), problem, view, result.committor)
    scene.title = title
    return write_page(result, scene, file)


def write_page(result: Estimate, scene: Scene, file: Path) -> Path:
    """Write the report of `result` as `scene` shows it."""
    title = _text(scene.title or "Rare-event estimate")
    shown = result if result.time_unit else with_time_unit(result, scene.time_unit)
    body = [f"<h1>{title}</h1>", *_warnings(result), *_answer(shown), *_observables(shown)]
    for section, group in groupby(panels(shown, scene), lambda panel: panel.section):
        body += [f"<h2>{section}</h2>", '<div class="grid">', *map(_figure, group), "</div>"]
    tables = {"Diagnostics": result.diagnostics, "Settings": result.settings}
    if "design_point" in result.arrays:
        point = result.arrays["design_point"].tolist()
        tables["Design point"] = {f"input {index}": value for index, value in enumerate(point[:30])}
    tables["Versions"] = result.provenance.get("versions", {})
    if details := [_table(name, rows) for name, rows in tables.items() if rows]:
        body += ["<h2>Details</h2>", '<div class="grid">', *details, "</div>"]
    lines = [
        '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        f"<title>{title}</title>\n<style>{_CSS}</style>\n</head>\n<body>",
        *body,
        f"<footer>Drawn by torchrare {__version__}. ± is one standard error.</footer>",
        "</body>\n</html>\n",
    ]
    write_atomically(file, "\n".join(lines).encode("utf-8", "replace"))
    return file


def _warnings(result: Estimate) -> Iterator[str]:
    if result.warnings:
        yield '<div class="warnings" role="alert">'
        yield from (f"<p><b>Warning.</b> {_text(text)}</p>" for text in result.warnings)
        yield "</div>"


def _answer(result: Estimate) -> Iterator[str]:
    value, _, error = result._figure().replace(" (no", " ± (no").partition(" ± ")
    yield f'<p class="soft">{_text(_HEADINGS.get(result.quantity, result.quantity))}</p>'
    yield f'<p class="value" title="{_text(value)}">{_numbers(value)}</p>'
    if math.isnan(result.std_error):
        yield "<p>This estimate has no error control.</p>"
    else:
        spread = f"± {_numbers(error)} &nbsp;·&nbsp; " if result.rel_error < math.inf else ""
        yield f"<p>{spread}95% interval {_numbers(result._interval_text())}</p>"
    static = result.method.startswith("static")
    facts = {
        "Method": _text(result.method.removeprefix("static.").replace("_", " ")),
        "Runs": f"{len(result.per_run):,}" if len(result.per_run) else "",
        "Calls to f" if static else "Steps": _value(result.steps),
        "Time": f"{result.seconds:.3g} s" if result.seconds < 1000 else f"{result.seconds:,.0f} s",
        "Back end": "" if static else _text(result.backend),
    }
    items = (f"<div><dt>{name}</dt><dd>{fact}</dd></div>" for name, fact in facts.items() if fact)
    yield f"<dl>{''.join(items)}</dl>"
    yield from (f'<p class="soft note">{_text(note)}</p>' for note in result.notes)


def _observables(result: Estimate) -> Iterator[str]:
    if not result.observables:
        return
    is_time = result.quantity == "time"
    yield f"<h2>{'Terms' if is_time else 'Observables'}</h2>"
    if is_time and "T1+T2" in result.observables:
        yield '<p class="formula">E[T] = (1/p − 1) E[T1 + T2] + E[T1 + T3].</p>'
    yield "<table>\n<tr><th>Name</th><th>Estimate</th><th>95% interval</th><th></th></tr>"
    for name, part in result.observables.items():
        interval = "" if math.isnan(part.std_error) else _numbers(part._interval_text())
        meaning = _TERMS.get(name, "") if is_time or name == "duration" else ""
        cells = f"<td>{_text(name)}</td><td>{_numbers(part._figure())}</td><td>{interval}</td>"
        yield f'<tr>{cells}<td class="soft">{meaning}</td></tr>'
    yield "</table>"


def _figure(panel: Panel) -> str:
    # As an image, the drawing can run nothing, and its identifiers cannot clash with another's.
    source = f"data:image/svg+xml;base64,{base64.b64encode(panel.svg).decode()}"
    caption = f"<figcaption><b>{panel.title}.</b> {panel.caption}</figcaption>"
    return f'<figure><img alt="{panel.title}" src="{source}">{caption}</figure>'


def _table(name: str, rows: Mapping[str, Any]) -> str:
    cells = (
        f"<tr><th>{_text(str(key).replace('_', ' '))}</th><td>{_value(value)}</td></tr>"
        for key, value in rows.items()
        if value is not None
    )
    return f"<table><caption>{name}</caption>{''.join(cells)}</table>"


def _value(value: Any) -> str:
    if isinstance(value, list | tuple):
        return ", ".join(map(_value, value[:40])) + (", …" if len(value) > 40 else "")
    if isinstance(value, float):
        return _numbers(f"{value:.4g}" if not 1e4 <= abs(value) < 1e6 else f"{value:,.0f}")
    return f"{value:,}" if type(value) is int else _text(value)


def _numbers(text: str) -> str:
    """`text` as HTML, with its powers of ten set properly."""

    def power(match: re.Match[str]) -> str:
        return f"{match[1]}&nbsp;×&nbsp;10<sup>{int(match[2])}</sup>"

    return re.sub(r"(\d)e([+-]?\d+)", power, _text(text)).replace("-", "−").replace("inf", "∞")


def _text(value: object) -> str:
    return html.escape(str(value))
