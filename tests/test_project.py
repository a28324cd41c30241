"""The project as a whole: its layers, its manual and its imports."""

import ast
import importlib
import re
import subprocess
import sys
from pathlib import Path

import pytest

import torchrare as tr

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LAYERS = """
    policy constants errors launch checks progress problems sets closeness results dynamics compiler
    engine storage jobs methods committor rates auto static molecules exact systems api report
    cli __main__
""".split()  # noqa: SIM905
# Results are stored and merged by the layers below them, and may hold a committor.
EXEMPT = {("results", layer) for layer in ("storage",)}
EXEMPT |= {("storage", "committor"), ("committor", "auto")}


def imported_layers(path):
    """The layers that a file imports, and whether each import is made only when it is needed."""
    package, tree = path.relative_to(ROOT).parts[:-1], ast.parse(path.read_text("utf-8"))
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            base = package[: len(package) + 1 - node.level] if node.level else ()
            names = [(*base, *(node.module or "").split("."), name.name) for name in node.names]
        elif isinstance(node, ast.Import):
            names = [name.name.split(".") for name in node.names]
        else:
            continue
        for name in names:
            parts = [part for part in name if part]
            if parts[0] == "torchrare" and parts[1:] and parts[1] in LAYERS:
                yield parts[1], node not in tree.body


def test_layers_import_one_way():
    wrong = []
    for path in (ROOT / "torchrare").rglob("*.py"):
        own = path.relative_to(ROOT).parts[1].removesuffix(".py")
        for layer, _ in imported_layers(path) if own != "__init__" else ():
            upward = LAYERS.index(layer) <= LAYERS.index(own)
            if not upward and (own, layer) not in EXEMPT:
                wrong.append(f"{path.relative_to(ROOT)} imports {layer}")
    assert not wrong


def test_heavy_libraries_load_only_when_needed():
    code = (
        "import sys, torchrare, torchrare.cli\n"
        "assert 'torch' not in sys.modules\n"
        "torchrare.ams, torchrare.estimate\n"
        "assert not {'lightning', 'matplotlib', 'openmm'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize(
    "package", ["", ".committor", ".exact", ".molecules", ".report", ".static", ".systems"]
)
def test_every_public_name_is_documented(package):
    module, page = importlib.import_module(f"torchrare{package}"), ROOT / "docs" / "api.md"
    listed = set(re.findall(r"`(\w+)", page.read_text("utf-8")))
    assert set(module.__all__) <= listed
    assert all(getattr(module, name).__doc__ for name in module.__all__)
    assert not package or package[1:] in dir(tr)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def examples(page):
    return re.findall(r"(?<!<!-- not run -->\n)```python\n(.*?)```", page.read_text("utf-8"), re.S)


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for number, code in enumerate(examples(page), 1):
        exec(compile(code, f"{page.name}, example {number}", "exec"), namespace)
    assert len(namespace) > 2
