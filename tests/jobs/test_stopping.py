"""Kills, signals, time limits, full disks and other jobs lose nothing."""

import errno
import os
import resource
import signal
import threading
import time
from datetime import timedelta
from functools import partial
from types import SimpleNamespace

import pytest
from chains import brownian
from job_tools import assert_same_numbers, exit_status, splitting, start, stop_early

import torchrare as tr
from torchrare.jobs import locked, open_job
from torchrare.jobs.checkpointer import open_checkpointer
from torchrare.jobs.stopping import as_seconds

EVERY_SLICE = {"TORCHRARE_CHECKPOINT_SECONDS": "0"}


@pytest.fixture(scope="module")
def expected():
    return splitting()


def die_while_writing(folder, writes):
    """SIGKILL comes when the checkpoint that would follow `writes` others is half written."""
    left, flush = iter(range(2 * writes, -1, -1)), os.fsync  # The folder is flushed too.

    def fsync(descriptor):
        if next(left) == 0:
            os.ftruncate(descriptor, os.fstat(descriptor).st_size // 2)
            os.kill(os.getpid(), signal.SIGKILL)
        flush(descriptor)

    os.fsync = fsync
    splitting(checkpoint=folder)


def signalled(folder, number, calls=5):
    left = iter(range(calls, -1, -1))

    def progress(description, fraction):
        if next(left, None) == 0:
            # From another thread, so that it lands anywhere in the work.
            threading.Timer(0.002, os.kill, (os.getpid(), number)).start()
            time.sleep(0.001)

    splitting(checkpoint=folder, progress=progress)


def test_sigkill_at_any_moment_changes_no_bit(expected, tmp_path):
    for target, *arguments in [
        (die_while_writing, 0),
        (die_while_writing, 4),
        (signalled, signal.SIGKILL),
        (signalled, signal.SIGKILL),
        (die_while_writing, 2),
    ]:
        process = start(target, tmp_path, *arguments, env=EVERY_SLICE)
        assert exit_status(process) == -signal.SIGKILL
    assert len(list(tmp_path.glob(".*.partial"))) == 1
    fractions = []
    result = splitting(checkpoint=tmp_path, progress=lambda _, done: fractions.append(done))
    assert_same_numbers(result, expected)
    assert fractions[0] > 0.1 and not list(tmp_path.glob(".*.partial"))


def test_sigterm_saves_and_ends_a_script_with_its_status(expected, tmp_path):
    log, folder = tmp_path / "log", tmp_path / "job"
    assert exit_status(start(signalled, folder, signal.SIGTERM, env={"LOG": str(log)})) == 143
    assert "Run the same command again" in log.read_text() and "Traceback" not in log.read_text()
    with pytest.raises(tr.TorchrareError, match="unfinished job has no estimate"):
        tr.load(folder)
    assert_same_numbers(splitting(checkpoint=folder), expected)


def test_ctrl_c_saves_and_is_a_keyboard_interrupt(expected, tmp_path):
    handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
    with pytest.raises(KeyboardInterrupt, match="Ctrl-C") as stop:
        splitting(checkpoint=tmp_path, progress=lambda *_: signal.raise_signal(signal.SIGINT))
    assert (stop.value.exit_status, stop.value.checkpoint) == (130, tmp_path)
    assert handlers == [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
    assert_same_numbers(splitting(checkpoint=tmp_path), expected)


def test_a_signal_cuts_short_a_step_that_cannot_be_saved_and_keeps_the_earlier_ones(tmp_path):
    calls = []

    def composite(second):
        with open_job("two", None, {}, {}, seed=0, progress=None, checkpoint=tmp_path) as job:
            return job.remember("a", lambda: calls.append("a")), job.remember("b", second)

    with pytest.raises(tr.Interrupted, match="SIGTERM"):
        composite(lambda: (signal.raise_signal(signal.SIGTERM), calls.append("too late")))
    assert composite(lambda: 2) == (None, 2) and calls == ["a"]


def test_a_time_limit_stops_a_job_and_says_whether_it_was_saved(tmp_path):
    for folder, advice in ((tmp_path, "again to resume"), (None, "Nothing was saved")):
        with pytest.raises(SystemExit, match=advice) as stop, tr.time_limit(1e-9):
            splitting(checkpoint=folder)
        assert stop.value.code == stop.value.exit_status == 75
    with tr.time_limit("1h"):
        assert splitting(checkpoint=tmp_path).value > 0


def test_durations_are_read_as_schedulers_write_them():
    texts = ["90", "1.5m", "01:30", "0:01:30", "0-00:01:30", timedelta(seconds=90), " 90 S"]
    assert [as_seconds(text) for text in texts] == [90] * 7
    assert as_seconds("2-03:00:00") == as_seconds("51h")
    for bad in ("soon", 0, -5, "1:2:3:4"):
        with pytest.raises(tr.TorchrareError, match="time limit"), tr.time_limit(bad):
            pass


def with_small_quota(folder):
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))
    with pytest.raises(tr.TorchrareError, match=r"Cannot write .* whole"):
        splitting(checkpoint=folder)


def test_a_full_disk_stops_the_job_and_leaves_the_checkpoint(expected, tmp_path, monkeypatch):
    stop_early(splitting, tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.glob("*.safetensors")}
    assert exit_status(start(with_small_quota, tmp_path, env=EVERY_SLICE)) == 0

    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch, pytest.raises(tr.TorchrareError, match="No space left"):
        patch.setattr(os, "fsync", full)
        splitting(checkpoint=tmp_path)
    assert before == {p: p.read_bytes() for p in tmp_path.iterdir() if p.name != "job.lock"}
    assert_same_numbers(splitting(checkpoint=tmp_path), expected)


def refused(folder):
    with pytest.raises(tr.TorchrareError, match="Another job is running"):
        splitting(checkpoint=folder)


def test_two_jobs_cannot_write_one_folder(tmp_path):
    with locked(tmp_path):
        assert exit_status(start(refused, tmp_path)) == 0
        assert splitting(beta=1, checkpoint=tmp_path).value > 0  # Its holder may.


def test_a_job_in_a_thread_is_saved_without_signal_handlers(tmp_path):
    thread = threading.Thread(target=splitting, kwargs={"beta": 1, "checkpoint": tmp_path})
    thread.start()
    thread.join()
    assert tr.load(tmp_path).value > 0


def test_a_job_never_replaces_what_it_finds(expected, tmp_path):
    file = expected.save(tmp_path / "saved")
    with pytest.raises(tr.TorchrareError, match="never overwritten"):
        splitting(checkpoint=file.parent)
    with pytest.raises(tr.TorchrareError, match="is a file"):
        splitting(checkpoint=file)
    with pytest.raises(tr.TorchrareError, match="must be a path"):
        splitting(checkpoint=True)
    stop_early(splitting, tmp_path)
    checkpoint = tmp_path / "checkpoint.safetensors"
    for size in (1000, 0):
        checkpoint.write_bytes(checkpoint.read_bytes()[:size])
        with pytest.raises(tr.TorchrareError, match="truncated or damaged"):
            splitting(checkpoint=tmp_path)
        assert checkpoint.stat().st_size == size


def test_a_job_that_failed_at_once_leaves_its_folder_free(tmp_path):
    with pytest.raises(tr.TorchrareError, match="one value per state"):
        splitting(xi=lambda x: x, checkpoint=tmp_path)
    assert splitting(beta=1, checkpoint=tmp_path).value > 0


@pytest.mark.parametrize(
    ("writes", "interval"),
    [([600], 2), ([0.1, 0.1, 600], 5), ([600, 0.1], 5), ([1, 1], 50), ([600, 600], 1800)],
)
def test_only_a_disk_that_stays_slow_delays_the_next_save(writes, interval, tmp_path, monkeypatch):
    clock = SimpleNamespace(now=0.0, perf_counter=lambda: clock.now)
    monkeypatch.setattr("torchrare.jobs.checkpointer.time", clock)
    monkeypatch.delenv("TORCHRARE_CHECKPOINT_SECONDS", raising=False)

    def wait(seconds):
        clock.now += seconds

    options = {"seed": 0, "any_seed": False, "checkpoint": tmp_path}
    with open_checkpointer("ams", brownian(8), {}, {}, **options) as checkpointer:
        for seconds in writes:
            checkpointer.save(collect=partial(wait, seconds))
        wait(0.99 * interval)
        assert not checkpointer.is_due()
        wait(0.02 * interval)
        assert checkpointer.is_due()
