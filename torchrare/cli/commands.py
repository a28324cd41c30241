"""One function for each command. Each imports what it needs, so that the others stay quick."""

import os
from argparse import Namespace
from contextlib import ExitStack, redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING

from torchrare.cli.terminal import Screen
from torchrare.errors import TorchrareError

if TYPE_CHECKING:
    from torchrare.results.estimates import Estimate

_DISAGREEMENT = 3  # An exit status.


def systems(options: Namespace, screen: Screen) -> None:
    """List the built-in systems."""
    from torchrare.cli.answers import as_json
    from torchrare.systems import descriptions, parameters

    listing = {
        name: {"description": description, "parameters": parameters(name)}
        for name, description in descriptions().items()
    }
    if options.json:
        screen.answer(as_json(listing))
        return
    width = max(map(len, listing)) + 2
    for name, description in descriptions().items():
        settings = "  ".join(f"{key}={value}" for key, value in parameters(name).items())
        screen.answer(f"{name:{width}}{description}\n{'':{width}}  {settings}")
    screen.answer("\nRun one with `torchrare run NAME`. Change a parameter with --set NAME=VALUE.")


def run(options: Namespace, screen: Screen) -> None:
    """Estimate what the study asks."""
    from torchrare.cli import folders
    from torchrare.cli.answers import show
    from torchrare.cli.plans import make_plan
    from torchrare.cli.running import carry_out, check_time_step
    from torchrare.cli.studies import load_study
    from torchrare.jobs import locked, ranks, time_limit
    from torchrare.launch import single_rank
    from torchrare.results.estimates import with_time_unit
    from torchrare.storage.results import RESULT_FILE

    folder, settings = options.out, dict(options.set)
    with ExitStack() as stack:
        stack.enter_context(limited := ExitStack())
        limited.enter_context(time_limit(options.time_limit))
        # The ranks meet before the study runs, so that its "cuda" is each rank's own device.
        if ranks.current().rank:
            screen.silent = True
            stack.enter_context(redirect_stdout(stack.enter_context(open(os.devnull, "w"))))
        plan = make_plan(load_study(options.target, settings), options, screen.note)
        if folder is not None:
            stack.enter_context(locked(folder))
            ranks.current().lead(lambda: folders.refuse_foreign_files(folder, options.committor))
        finished = folder is not None and (folder / RESULT_FILE).exists()
        result = (check_time_step if options.check_dt else carry_out)(plan, folder, screen)
        limited.close()
        # A study's view may name the unit, and a result of the first release has none.
        result = with_time_unit(result, plan.time_unit, plan.arguments.get("observables") or ())
        if options.compile and result.backend == "fused":
            screen.note("--compile was not used: it is for --backend tensor, and this was fused.")
        if finished:
            screen.note(f"{folder} already held this result, which was not computed again.")

        context = {"system": options.target, "set": settings, "out": folder}
        # The answer comes first: nothing that follows can lose it.
        show(result, screen, **context)
        if folder is not None and not screen.silent:
            if options.check_dt and not finished:
                result.save(folder)
            changes = [f"{name} = {value}" for name, value in settings.items()]
            title = ", ".join([Path(options.target).name, *changes])
            with single_rank():
                folders.complete(folder, plan, result, title, not options.no_paths, screen)
            screen.say(f"report: {folder / folders.REPORT_FILE}")


def check(options: Namespace, screen: Screen) -> int:
    """Say what will run and how fast, and compare with exact values. Returns the exit status."""
    from torchrare.cli.checking.findings import check_study
    from torchrare.launch import single_rank

    with single_rank():  # Each rank checks its own device, and stops by its own clock.
        return 0 if check_study(options, screen) else _DISAGREEMENT


def report(options: Namespace, screen: Screen) -> None:
    """Redraw a report from what is stored. No study is read, and no code of the user's runs."""
    from torchrare import load
    from torchrare.cli.folders import REPORT_FILE
    from torchrare.storage.results import RESULT_FILE

    source = options.result
    result, is_job = load(source), source.is_dir() or source.name == RESULT_FILE
    folder = source if source.is_dir() else source.parent
    file = options.out or (folder / REPORT_FILE if is_job else source.with_suffix(".html"))
    file = file / REPORT_FILE if file.is_dir() else file
    if file.suffix.lower() not in (".html", ".htm"):
        raise TorchrareError(f"--out must name an .html file or a folder, but it is {file}.")
    _draw(result, folder, file, (folder if is_job else source).resolve().name)
    screen.answer(str(file))


def merge(options: Namespace, screen: Screen) -> None:
    """Pool the results of separate jobs."""
    import torchrare
    from torchrare.cli.answers import show
    from torchrare.cli.folders import REPORT_FILE, refuse_foreign_files

    result, folder = torchrare.merge(*map(torchrare.load, options.results)), options.out
    if folder is not None:
        refuse_foreign_files(folder, None)
        result.save(f"{folder}{os.sep}")
    show(result, screen, out=folder)
    if folder is not None:
        _draw(result, folder, folder / REPORT_FILE, folder.resolve().name)
        screen.say(f"report: {folder / REPORT_FILE}")


def _draw(result: "Estimate", folder: Path, file: Path, title: str) -> None:
    from torchrare.report.page import write_page
    from torchrare.report.scenes import load_scene, make_scene

    if (scene := load_scene(result, folder)) is None:
        try:
            scene = make_scene(result, committor=result.committor)
        except TorchrareError:  # A stored committor has lost the user's own features or network.
            scene = make_scene(result)
        scene.title = title
    write_page(result, scene, file)
