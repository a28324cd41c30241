"""The project as a whole: its layers, its manual and its imports."""

import ast
import graphlib
import importlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import torchrare as tr

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LAYERS = """
    policy private_torch constants errors launch devices checks progress storage problems sets
    every
    closeness results pairs dynamics compiler engine jobs methods committor rates auto static
    molecules exact systems api report cli __main__
""".split()  # noqa: SIM905
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "torchrare").rglob("*.py")
}


def imports(module):
    """The library's modules that `module` imports, be it at its top or inside a function."""
    found = set()
    for node in ast.walk(ast.parse(MODULES[module].read_text("utf-8"))):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            found |= {name if name in MODULES else node.module for name in names}
    return found & MODULES.keys() - {"torchrare"}  # The top level loads its names lazily.


def test_layers_import_one_way():
    def layer(module):
        return LAYERS.index(module.split(".")[1])

    modules = MODULES.keys() - {"torchrare"}
    assert not [
        (own, other) for own in modules for other in imports(own) if layer(other) > layer(own)
    ]


def test_imports_form_no_circle():
    order = graphlib.TopologicalSorter({module: imports(module) for module in MODULES})
    assert len(list(order.static_order())) == len(MODULES)  # A circle raises, and is named.


def test_every_method_with_a_checkpoint_takes_up_those_of_other_releases():
    for module in (tr, tr.committor, tr.static):
        for function in filter(inspect.isfunction, (getattr(module, n) for n in module.__all__)):
            if "checkpoint" in inspect.signature(function).parameters:
                assert hasattr(function, "__wrapped__"), f"Mark {function.__name__} @resumable."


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
def test_examples_run(page, tmp_path, monkeypatch, quick_learning):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for number, code in enumerate(examples(page), 1):
        exec(compile(code, f"{page.name}, example {number}", "exec"), namespace)
    assert len(namespace) > 2


def test_every_warning_has_a_code_that_is_documented_and_provoked():
    nodes = (node for path in MODULES.values() for node in ast.walk(ast.parse(path.read_bytes())))
    made = [n.args[0] for n in nodes if isinstance(n, ast.Call) and ast.unparse(n.func) == "Caveat"]
    codes = {code.value for code in made if isinstance(code, ast.Constant)} | {"unclassified"}
    table = re.findall(r"^\| `([a-z-]+)` \|", (ROOT / "docs/warnings.md").read_text("utf-8"), re.M)
    assert sorted(table) == sorted(codes), "docs/warnings.md must have one row for each code."
    tests = "".join(path.read_text("utf-8") for path in (ROOT / "tests").rglob("test_*.py"))
    expected = set(re.findall(r'"([a-z-]+)"(?! not in)', tests))
    assert not codes - expected, "Some test must provoke each warning, and look for its code."
