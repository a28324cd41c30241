"""Retrain the committors in models/, and write the card of each.

    python scripts/train_committors.py                        # all of them
    python scripts/train_committors.py three-hole --device cuda
    torchrun --nproc-per-node 4 scripts/train_committors.py --device cuda

To train on a problem of your own, copy `train`. On a GPU, paths advance as one batch and the
network is fitted there too; under torchrun, the paths are shared among the GPUs.
"""

import argparse
from pathlib import Path
from typing import Any

import torch

import torchrare as tr
from torchrare.committor import validate_by_shooting
from torchrare.jobs import ranks

MODELS = Path(__file__).parents[1] / "models"
# The arguments of the exact solver, or None for a system that it cannot solve.
SYSTEMS: dict[str, dict[str, Any] | None] = {
    "drifted-brownian": {},
    "double-well": {},
    "underdamped-double-well": {},
    "three-hole": {},
    "muller-brown": {"coordinates": (0, 1), "resolution": 0.75},
    "allen-cahn": None,
    "alanine-dipeptide": None,
}
OF_POSITIONS = ("alanine-dipeptide",)  # These are learned by the reactive flux.


def train(name: str, device: str, compile: bool, seed: int, folder: Path) -> None:
    """Learn one committor, measure its error, and write both down."""
    study = tr.systems.build(name)
    options: dict[str, Any] = {"device": device, "compile": compile, "seed": seed}
    if name in OF_POSITIONS:
        result = tr.reactive_flux(study.problem, study.xi, **options, progress=True)
        committor, errors = result.committor, measure_on_barrier(study.problem, result, options)
    else:
        committor = tr.learn_committor(study.problem, study.xi, **options, progress=True)
        errors = measure(study.problem, committor, SYSTEMS[name], options)
    if ranks.current().rank == 0:
        committor.save(folder / f"{name}.safetensors", overwrite=True)
        text = card(name, committor, errors, f"{name} --device {device} --seed {seed}")
        (folder / f"{name}.md").write_text(text, encoding="utf-8")
        print(text)


def measure(
    problem: tr.Transition,
    committor: tr.Committor,
    solver: dict[str, Any] | None,
    options: dict[str, Any],
) -> dict[str, str]:
    """Errors on fresh states and noise."""
    shooting = validate_by_shooting(problem, committor, **options)
    splitting = tr.ams(problem, committor, replicas=128, runs=64, **options)
    variance = splitting.diagnostics["normalised_variance"]
    shots = f"{shooting.shots} shots from each of {len(shooting.hits)} states"
    errors = {
        f"RMS error of q, by {shots}, which resolve about 0.01": f"{shooting.rms_error:.3f}",
        "AMS: replicas × relative variance": f"{variance:.0f} (ideal: {-splitting.log_value:.0f})",
    }
    if solver is not None:
        states = splitting.arrays["states"]
        states = states[~problem.in_b(states)]
        error = committor.log_q(states) - tr.exact.solve(problem, **solver).log_q(states)
        rms = float(error.square().mean().sqrt())
        errors["RMS error of log q on splitting states, against `torchrare.exact`"] = f"{rms:.3f}"
    return errors


def measure_on_barrier(
    problem: tr.Transition, result: tr.Estimate, options: dict[str, Any]
) -> dict[str, str]:
    """The error of a molecule's committor of the positions, by shots with fresh momenta."""
    dynamics, committor, states = problem.dynamics, result.committor, result.arrays["states"]
    assert isinstance(dynamics, tr.molecules.Langevin)
    grid = (torch.arange(32) + 0.5) / 32
    chosen = states[
        (committor.q(states.to(committor.center.device)).cpu() - grid[:, None]).abs().argmin(1)
    ]
    generator = torch.Generator().manual_seed(options["seed"])
    fresh = torch.cat([dynamics.sampler(state[0].double())(128, generator) for state in chosen])
    shooting = validate_by_shooting(problem, committor, fresh, shots=2, **options)
    observed, predicted = (q.view(32, -1) for q in (shooting.observed, shooting.predicted))
    squares = (observed - predicted).mean(1).square() - observed.var(1) / observed.shape[1]
    return {
        "RMS error of q, by 128 momenta at each of 32 positions": f"{squares.mean().sqrt():.3f}",
        "Shots are decided by": ", then ".join(result.ranking),
    }


def card(name: str, committor: tr.Committor, errors: dict[str, str], arguments: str) -> str:
    """The Markdown page that goes with a model."""
    settings = ", ".join(f"{key} = {value}" for key, value in tr.systems.parameters(name).items())
    widths = "-".join(map(str, [len(committor.center), *(committor.hidden or ()), 1]))
    facts = {
        "Problem": f"`{name}`, with {settings}",
        "Network": f"{widths}, for states of shape {committor.state_shape}",
        "Command": f"`python scripts/train_committors.py {arguments}`",
        "Cost": f"{len(committor.history['steps'])} rounds, {committor.steps:.2g} steps",
        **errors,
    }
    lines = [
        f"# Committor of `{name}`",
        "",
        tr.systems.descriptions()[name],
        "",
        "| | |",
        "|---|---|",
    ]
    lines += [f"| {key} | {value} |" for key, value in facts.items()]
    lines += [f"\nWarning: {text}" for text in committor.warnings]
    lines += ["", "```sh", f"torchrare run {name} --committor models/{name}.safetensors", "```", ""]
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("systems", nargs="*", help=f"any of {', '.join(SYSTEMS)}; all by default")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--compile", action="store_true", help="use torch.compile on a GPU")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=MODELS)
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.systems if name not in SYSTEMS]:
        parser.error(f"unknown system {unknown[0]!r}: choose from {', '.join(SYSTEMS)}")
    ranks.current()  # Under torchrun, this makes "cuda" mean this process's own GPU.
    arguments.out.mkdir(parents=True, exist_ok=True)
    for name in arguments.systems or SYSTEMS:
        train(name, arguments.device, arguments.compile, arguments.seed, arguments.out)


if __name__ == "__main__":
    main()
