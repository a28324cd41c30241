"""What only a real process shows: imports, file descriptors, terminals and signals."""

import json
import os
import signal
import subprocess
import sys

import pytest

import torchrare as tr

COMMAND = [sys.executable, "-m", "torchrare"]


def test_help_and_version_load_no_heavy_library():
    code = (
        "import sys; from torchrare.cli import main; main(['--version']); main(['run', '--help']);"
        "sys.exit(len({'torch', 'numpy', 'matplotlib', 'rich'} & set(sys.modules)))"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=60)
    assert done.returncode == 0 and tr.__version__ in done.stdout and "--rel-error" in done.stdout


def test_json_is_alone_on_standard_output_whatever_writes_there(study, tmp_path):
    study(
        "import atexit, os, sys\nos.write(1, b'raw')\nos.system('echo child')\n"
        "sys.__stdout__.write('buffered')\natexit.register(print, 'late')\n"
    )
    line = [*COMMAND, "run", "study.py", "--json"]
    done = subprocess.run(line, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert json.loads(done.stdout)["method"] == "ams"
    assert all(word in done.stderr for word in ("raw", "child", "buffered", "late"))


@pytest.mark.skipif(not hasattr(os, "openpty"), reason="needs a pseudo-terminal")
def test_a_terminal_shows_progress_and_ctrl_c_ends_the_run(study, tmp_path):
    reader, writer = os.openpty()
    with subprocess.Popen(
        [*COMMAND, "run", "study.py", "--runs", "1e6", "--json"],
        cwd=tmp_path,
        env=os.environ | {"TERM": "xterm"},
        stdout=subprocess.PIPE,
        stderr=writer,
        # A shell starts its background jobs with SIGINT ignored.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        os.close(writer)
        try:
            shown = b""
            while b"ams" not in shown:
                shown += os.read(reader, 4096)
            process.send_signal(signal.SIGINT)
            assert process.wait(30) == 130
            assert b"%" in shown and not process.stdout.read()
        finally:
            process.kill()
            os.close(reader)
