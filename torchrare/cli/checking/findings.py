"""Makes the checks in turn, and prints each finding as it comes."""

from argparse import Namespace
from dataclasses import asdict
from pathlib import Path

import torch

from torchrare import __version__
from torchrare import checks as check
from torchrare.cli.answers import as_json
from torchrare.cli.checking import agreement
from torchrare.cli.checking.speed import Speed, measure_speed, plain_process
from torchrare.cli.plans import kind_of
from torchrare.cli.studies import load_study
from torchrare.cli.terminal import Screen
from torchrare.engine.backends import BACKENDS
from torchrare.engine.probe import PROBE_ROWS, outside_sets, probe, probe_rows
from torchrare.engine.starts import draw_starts
from torchrare.errors import Caveat, TorchrareError
from torchrare.problems import dynamics_of
from torchrare.systems import Study


def check_study(options: Namespace, screen: Screen) -> bool:
    """Report on the study that `options` name. False if an estimate misses its exact value."""
    name, settings = options.target or agreement.REFERENCE, dict(options.set)
    if options.device is not None:
        check.device(options.device)  # Before the study, which may fail there less clearly.
    study = load_study(name, settings)
    kind_of(study.problem, "probability")  # It refuses what is no problem at all.
    home = getattr(getattr(study.problem, "start", None), "device", None)
    device = check.device(options.device or study.defaults.get("device", home))
    asked = options.backend or study.defaults.get("backend", "auto")
    backend = check.choice("backend", asked, BACKENDS)

    def tell(label: str, text: str) -> None:
        if not screen.json:
            screen.answer(f"{label:10}{text}")

    files = [] if options.ptx is None else _write_ptx(study, device, options.ptx)
    tell("study", name)
    tell("device", f"{device}: {_hardware(device)}; torch {torch.__version__}")
    for file in files:
        tell("ptx", str(file))
    with agreement.held_warnings():
        speed = measure_speed(study, device, backend)
    screen.warnings += speed.warnings
    for label, text in _speed_lines(speed):
        tell(label, text)

    # The references vouch for the back end that the study will really get.
    backend = "tensor" if speed.backend == "tensor" else backend
    comparisons = []
    for comparison in agreement.compare_references(study, device, backend):
        comparisons.append(comparison)
        tell("exact", _comparison_line(comparison))
    if name != agreement.REFERENCE or settings:
        comparisons.append(agreement.compare_study("this study", study, device, backend))
        tell("exact", _comparison_line(comparisons[-1]))
    is_sound = all(each.verdict != agreement.DISAGREES for each in comparisons)
    if screen.json:
        answer = {
            "ok": is_sound,
            "device": device,
            "hardware": _hardware(device),
            **asdict(speed),
            "warning_codes": [Caveat.of(text).code for text in speed.warnings],
            "comparisons": [asdict(each) for each in comparisons],
            "ptx": files,
            "system": name,
            "set": settings,
            "version": __version__,
        }
        screen.answer(as_json(answer))
    if not is_sound:
        screen.say(
            "error: An estimate disagrees with its exact value, so do not trust results from this "
            "set-up. Compare with --backend tensor and with --device cpu. If only the study "
            "disagrees, its xi may hide a channel: compare with `torchrare run --method auto`."
        )
    return is_sound


def _hardware(device: torch.device) -> str:
    if device.type == "cpu":
        threads = torch.get_num_threads()
        return f"{torch.backends.cpu.get_cpu_capability()}, {threads} thread{'s' * (threads > 1)}"
    return getattr(torch.get_device_module(device), "get_device_name", str)(device)


def _speed_lines(speed: Speed) -> list[tuple[str, str]]:
    if speed.backend is None:
        return [("speed", f"{speed.steps_per_second:.2g} calls to f a second")]
    lines = [("back end", f"{speed.backend}, ready in {speed.setup_seconds:.1f} s")]
    lines += [("not fused", speed.obstacle)] if speed.obstacle else []
    if speed.steps_per_second is None:
        return [*lines, ("speed", "unknown, since every start lies in A or B. Start outside both.")]
    rate = f"{speed.steps_per_second:.2g} steps a second, with {speed.batch:,} paths at once"
    return [*lines, ("speed", rate)]


def _comparison_line(found: agreement.Comparison) -> str:
    line = f"{found.name} {'is ' * (found.verdict == agreement.UNDECIDED)}{found.verdict}."
    if found.value is not None:
        estimate = f"{found.value:.4g} ± {found.std_error:.2g}"
        line += f" {found.method} gives {estimate}, against {found.exact:.4g}."
    return f"{line} {found.reason}" if found.reason else line


def _write_ptx(study: Study, device: torch.device, folder: Path) -> list[Path]:
    from torchrare.engine.cuda import ptx_of

    if (dynamics := dynamics_of(study.problem)) is None or dynamics.black_box:
        kind = "static" if dynamics is None else "a black box"
        raise TorchrareError(f"--ptx needs a step in torch, but this problem is {kind}.")
    if folder.is_file():
        raise TorchrareError(f"--ptx must name a folder, but {folder} is a file.")
    process = plain_process(study)
    starts = draw_starts(study.problem.start, PROBE_ROWS, 0, range(1), device)
    starts = starts[: probe_rows(starts[0])].contiguous()
    with torch.no_grad():
        starts = outside_sets(process, starts, otherwise=starts)
        probe(process, starts)  # It names a mistake in the study, which the tracer would not.
        kernels = ptx_of(process, starts)
    folder.mkdir(parents=True, exist_ok=True)
    files = [folder / f"{name}.ptx" for name in kernels]
    for file, text in zip(files, kernels.values(), strict=True):
        file.write_text(text, "utf-8")
    return files
