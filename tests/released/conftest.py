import json
import tarfile
from pathlib import Path

import pytest

RECORDS = sorted(Path(__file__).parent.glob("*.txz"))


@pytest.fixture(params=RECORDS, ids=lambda path: path.stem)
def record(request):
    return request.param


@pytest.fixture
def promised(record):
    """What a release had: names, flags, keys and answers."""
    return json.loads(record.with_suffix(".json").read_text("utf-8"))


@pytest.fixture
def files(record, tmp_path):
    """A folder with copies of the files that it wrote."""
    with tarfile.open(record) as archive:
        for entry in archive:
            (tmp_path / entry.name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / entry.name).write_bytes(archive.extractfile(entry).read())
    return tmp_path
