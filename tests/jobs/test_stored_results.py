"""`result.save` and `tr.load`."""

import json
import math
import shutil
from dataclasses import replace

import numpy as np
import pytest
import safetensors.torch
import torch
from job_tools import assert_identical, splitting
from scipy import stats
from test_resuming import METHODS

import torchrare as tr
from torchrare.storage import container


@pytest.fixture(scope="module")
def result():
    return splitting(beta=1, keep_paths=True)


STATIC = ["subset", "cross_entropy", "importance_sampling", "monte_carlo", "form", "sorm"]


@pytest.mark.parametrize("method", STATIC)
def test_static_results_round_trip(method, tmp_path):
    event = tr.static.Event(lambda x: x.sum(1), [stats.norm(), stats.expon()], above=3.0)
    sizes = {} if method.endswith("orm") else {"samples": 500}
    saved = getattr(tr.static, method)(event, **sizes)
    assert saved.provenance["problem"] and saved.provenance["versions"]
    assert_identical(tr.load(saved.save(tmp_path)), saved)


def test_odd_values_round_trip_as_strict_json(result, tmp_path):
    grid = torch.arange(6.0).view(2, 3)
    arrays = {"view": grid.T, "row": grid[1], "empty": grid[:0], "flag": torch.tensor(True)}
    settings = {"$tensor": (1, -math.inf), "keys": {1: "é", (2, 3): None}, "seed": 2**70}
    odd = replace(result, std_error=math.nan, arrays=arrays, settings=settings)
    odd = replace(odd, observables={"a/b": METHODS["transition_time"]()})
    file = odd.save(tmp_path)
    assert_identical(tr.load(file), odd)
    with safetensors.safe_open(file, "pt") as stored:
        json.loads(stored.metadata()["content"], parse_constant=pytest.fail)
        assert torch.equal(stored.get_tensor("per_run"), result.per_run)
    plain = tr.load(replace(result, diagnostics={"n": np.float32(2)}).save(tmp_path / "numpy"))
    assert plain.diagnostics == {"n": 2.0}
    with pytest.raises(tr.TorchrareError, match="settings/f is a function"):
        replace(result, settings={"f": lambda: 0}).save(tmp_path / "function")


@pytest.mark.parametrize("kind", [str, lambda path: path])
@pytest.mark.parametrize(
    ("name", "file"),
    [
        ("x", "x/result.safetensors"),
        ("a/x.safetensors",) * 2,
        ("b6.67", "b6.67/result.safetensors"),
    ],
)
def test_a_name_is_a_file_or_a_folder_and_can_be_moved(name, file, kind, result, tmp_path):
    assert result.save(kind(tmp_path / name)) == tmp_path / file
    loaded = tr.load(kind(shutil.move(tmp_path / name, tmp_path / "moved")))
    assert_identical(loaded, result)
    assert loaded.provenance["versions"]["torch"].startswith(torch.__version__[:4])
    assert loaded.settings["seed"] == 0 and loaded.interval() == result.interval()


def test_another_result_is_overwritten_only_on_request(result, tmp_path):
    other = replace(result, value=0.5)
    for _ in range(2):
        result.save(tmp_path)
    with pytest.raises(tr.TorchrareError, match="overwrite=True"):
        other.save(tmp_path)
    assert tr.load(tmp_path).value == result.value
    assert tr.load(other.save(tmp_path, overwrite=True)).value == 0.5
    assert [path.name for path in tmp_path.iterdir()] == ["result.safetensors"]


def test_truncated_and_corrupted_files_are_refused(result, tmp_path):
    file = result.save(tmp_path)
    data = file.read_bytes()
    flipped = data[:-5] + bytes([data[-5] ^ 1]) + data[-4:]
    edited = data.replace(b"probability", b"probabilitx")
    for damaged in (b"", data[:5], data[:100], data[: len(data) // 2], data[:-1], flipped, edited):
        file.write_bytes(damaged)
        with pytest.raises(tr.TorchrareError, match="truncated or damaged"):
            tr.load(file)


class Trap:
    def __reduce__(self):
        return pytest.fail, ("The file was unpickled.",)


def test_foreign_and_newer_files_are_refused(result, tmp_path):
    file = tmp_path / "file"
    for write, message in [
        (lambda: None, "Cannot read"),
        (lambda: torch.save(Trap(), file), "not a torchrare file"),
        (lambda: file.write_text('{"value": 0.25, "std_error": 0}'), "not a torchrare file"),
        (lambda: safetensors.torch.save_file({"x": torch.ones(1)}, file), "did not write it"),
        (lambda: container.write(file, "committor", 1, {}), "a committor, not a result"),
        (lambda: container.write(file, "result", 1, {}), "holds no estimate"),
        (lambda: container.write(file, "result", 2, result), "version 2.*Upgrade"),
    ]:
        write()
        with pytest.raises(tr.TorchrareError, match=message):
            tr.load(file)
        file.unlink(missing_ok=True)
    with pytest.raises(tr.TorchrareError, match="holds no result"):
        tr.load(tmp_path)


@pytest.mark.parametrize("tag", ["pathlib:Path", "torchrare.storage.files:Path", "torchrare:load"])
def test_a_file_can_name_no_class_but_torchrare_s_data(tag):
    text = json.dumps({"$object": tag, "id": 0, "fields": {}})
    with pytest.raises(ValueError, match="unknown class"):
        container.Packed(text, {}).unpack()


def test_tensors_of_another_device_open_on_the_cpu():
    packed = container.Packed('{"$tensor": "x", "device": true}', {"x": torch.ones(2)})
    assert packed.unpack().is_cpu and packed.unpack(torch.device("meta")).is_meta
