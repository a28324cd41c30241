"""A warning is a string, and keeps its code wherever it goes."""

import copy
import json
from dataclasses import replace

import pytest
import safetensors
from chains import brownian, position

import torchrare as tr
from torchrare.jobs import open_job
from torchrare.results.caveats import Caveat

NOTE = Caveat("some-doubt", "There is a doubt.")


def test_codes_are_stored_beside_plain_texts(tmp_path):
    result = tr.Estimate(method="m", value=1.0, std_error=0.1, warnings=[NOTE, "No code."])
    file = result.save(tmp_path)
    for again in (tr.load(file), copy.deepcopy(result)):
        assert again.warnings == ["There is a doubt.", "No code."]
        assert again.warning_codes == ["some-doubt", "unclassified"]
    with safetensors.safe_open(file, "numpy") as opened:
        assert json.loads(opened.metadata()["content"])["fields"]["warnings"] == result.warnings


def test_codes_survive_a_checkpoint_and_reach_the_python_warning(tmp_path):
    def work(stage, fail):
        with open_job("m", None, {}, {}, seed=0, progress=False, checkpoint=tmp_path) as job:
            job.remember("stage", lambda: stage(job))
            if fail:
                raise KeyboardInterrupt
            return job.finish(tr.Estimate(method="m", value=1.0, std_error=0.1))

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setenv("TORCHRARE_CHECKPOINT_SECONDS", "0")
        work(lambda job: job.warnings.append(NOTE), fail=True)
    with pytest.warns(tr.TorchrareWarning, match="a doubt") as issued:
        assert work(None, fail=False).warning_codes == ["some-doubt"]
    assert issued[0].message.code == "some-doubt"


def test_codes_survive_merging():
    first, second, third = (tr.ams(brownian(), position, replicas=30, seed=n) for n in range(3))
    merged = tr.merge(tr.merge(replace(first, warnings=[NOTE]), second), third)
    place = merged.warnings.index("Before merging: There is a doubt.")
    assert merged.warning_codes[place] == "some-doubt"
