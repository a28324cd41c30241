"""Records a release: what it promises, and files that it wrote. A record is never rewritten.

    PYTHONPATH=RELEASE:tests python tests/released/record.py

RELEASE is a checkout of the release. The record is VERSION.json and VERSION.txz, beside this file.
"""

import contextlib
import io
import json
import os
import re
import signal
import tarfile
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import released_calls as calls
import safetensors
from chains import brownian

import torchrare as tr
from torchrare.engine import memory

RECORD = Path(__file__).parent / tr.__version__
# The step after which each job is stopped, as a pattern of its checkpoint's content.
STOPS = {
    "ams": r"table\W+log_value.*state\W+\$object",
    "ips": r"table\W+log_value",
    "subset": r"1 plan",
    "estimate": r"learn_committor/1 committor\W+\$object.*ams",
    "transition_time": r"learn_committor/1 committor\W+\$object.*transition_time/\d+ runs",
    "inertial_time": r"transition_time/3 runs",
}


def stop_in_flight(name, folder):
    """Send the job SIGTERM once its checkpoint has come far enough."""

    def progress(description, fraction):
        if (folder / "checkpoint.safetensors").exists() and not sent:
            with safetensors.safe_open(folder / "checkpoint.safetensors", "numpy") as file:
                if re.search(STOPS[name], file.metadata()["content"]):
                    sent.append(os.kill(os.getpid(), signal.SIGTERM))

    sent = []
    saving = mock.patch.dict(os.environ, TORCHRARE_CHECKPOINT_SECONDS="0")
    with contextlib.suppress(tr.Interrupted), saving:
        calls.JOBS[name](checkpoint=folder, progress=progress)
    assert not (folder / "result.safetensors").exists(), f"{name} ended before it was stopped."


def documented(keys):
    """Those of a result's `keys` that the manual or a docstring quotes."""
    package = Path(tr.__file__).parent
    texts = [page.read_text() for page in package.parent.glob("docs/*.md")]
    for module in ("torchrare", "torchrare.static"):
        module = __import__(module, fromlist=["__all__"])
        texts += [getattr(module, name).__doc__ or "" for name in module.__all__]
    quoted = set(re.findall(r'(?<=["`])([\w/+]+)(?=["`])', "\n".join(texts)))
    return {part: [name for name in names if name in quoted] for part, names in keys.items()}


def record(root):
    promises = {"names": calls.public_names(), "flags": calls.flags(), "keys": {}, "merged": {}}
    for name, job in calls.JOBS.items():
        promises["keys"][name] = documented(calls.keys(job(checkpoint=root / "finished" / name)))
        # With little memory, runs go in several waves, and some end before the stop.
        free = 2e5 if name in ("ams", "ips") else 1e9
        with mock.patch.object(memory, "available", return_value=free):
            stop_in_flight(name, root / "in-flight" / name)
    for name, job in calls.OTHERS.items():
        promises["keys"][name] = documented(calls.keys(job()))

    pairs = {
        "monte_carlo": [calls.OTHERS["monte_carlo"](seed=seed) for seed in (1, 2)],
        "subset": [calls.JOBS["subset"](seed=n, samples=50 * n, runs=5 - n) for n in (1, 2)],
        "inertial_time": [calls.JOBS["inertial_time"](seed=seed) for seed in (1, 2)],
    }
    for name, parts in pairs.items():
        for number, part in enumerate(parts):
            part.save(root / "results" / f"{name}-{number}.safetensors")
        promises["merged"][name] = tr.merge(parts).value, tr.merge(parts).std_error
    committor = tr.load(root / "finished/estimate").committor
    committor.save(root / "committor.safetensors")
    promises["log_q"] = float(committor.log_q(brownian().start[None]))

    promises["answers"] = {
        name: calls.answer(f"{line} --out {root / 'out' / name}") | {"out": None, "per_run": []}
        for name, line in calls.COMMANDS.items()
    }
    with contextlib.suppress(tr.Interrupted):
        calls.command(f"{calls.TIME} --out {root / 'out/stopped'} --time-limit 0.001")
    promises["systems"] = {
        name: list(tr.systems.parameters(name)) for name in tr.systems.descriptions()
    }
    return promises


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        root = Path(folder)
        promises = record(root)
        with tarfile.open(f"{RECORD}.txz", "x:xz") as archive:
            for file in sorted(root.rglob("*.safetensors")):
                entry = tarfile.TarInfo(file.relative_to(root).as_posix())
                entry.size = file.stat().st_size
                archive.addfile(entry, io.BytesIO(file.read_bytes()))
    Path(f"{RECORD}.json").write_text(json.dumps(promises, indent=1) + "\n")
