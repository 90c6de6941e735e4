"""The real kernel, on a loop device of each test's own."""

import contextlib
import math
import os
import signal
import subprocess
from dataclasses import dataclass
from pathlib import Path

import pytest

from abob_core import AbobError, Refused, SystemContext, read_result
from abob_core.safety.originals import put_back, snapshot
from abob_core.testing import ApplierSuite
from abob_storage.block import BlockOptions, BlockQueue, install
from abob_storage.fio import Fio, FioOptions
from harness import (
    abob,
    abob_error,
    abob_json,
    eventually,
    require,
    require_root,
    rounds_in,
    running,
)

# None is a default, so a setting that was reset and not restored shows.
ORIGINALS = {
    "scheduler": "mq-deadline",
    "nr_requests": "200",
    "iosched/read_expire": "700",
    "max_sectors_kb": "32",
    "read_ahead_kb": "44",
}


@dataclass
class Loop:
    name: str

    @property
    def queue(self):
        return Path("/sys/block", self.name, "queue")

    def read(self, name):
        file = self.queue / name
        text = file.read_text().strip() if file.exists() else ""
        return text.partition("[")[2].partition("]")[0] or text

    def write(self, settings):
        for name, value in settings.items():
            (self.queue / name).write_text(str(value))

    def values(self):
        return {name: self.read(name) for name in ORIGINALS}

    def applier(self, *knobs):
        options = BlockOptions(self.name)
        return BlockQueue(SystemContext(options=options, knobs=dict.fromkeys(knobs)))

    def reads(self):
        """Return the requests and the sectors that have been read."""
        fields = (self.queue.parent / "stat").read_text().split()
        return int(fields[0]), int(fields[2])

    def takes_more_than(self, requests, samples=math.inf):
        """Watch the requests in flight, under a load that would fill the queue."""
        load = ["fio", "--name=deep", f"--filename=/dev/{self.name}", "--rw=randread", "--direct=1"]
        load += ["--ioengine=libaio", "--iodepth=128", "--iodepth_batch_submit=128"]
        load += ["--iodepth_batch_complete_min=128", "--thread", "--time_based", "--runtime=10m"]
        seen = []

        def look():
            if depth := int((self.queue.parent / "inflight").read_text().split()[0]):
                seen.append(depth)
            return depth > requests or len(seen) >= samples

        with subprocess.Popen(load, stdout=subprocess.DEVNULL) as fio:
            try:
                eventually(look)
            finally:
                fio.kill()
        return max(seen) > requests

    @property
    def count_requests(self):
        """A reward command: how many requests it takes to read 1 MiB, whatever the speed."""
        count = f"awk '{{print $1}}' /sys/block/{self.name}/stat"
        read = f"dd if=/dev/{self.name} of=/dev/null bs=1M count=1 iflag=direct status=none"
        return f"before=$({count}) && {read} && echo $(($({count}) - before))"


@pytest.fixture
def loop(tmp_path):
    require_root("losetup", "fio")
    with (tmp_path / "disk").open("wb") as image:
        image.truncate(32 * 2**20)
    made = subprocess.run(["losetup", "-f", "--show", image.name], capture_output=True, text=True)
    require(made.returncode == 0, "cannot attach a loop device here")
    device = Loop(Path(made.stdout.strip()).name)
    with contextlib.ExitStack() as undo:
        undo.callback(subprocess.run, ["losetup", "-d", f"/dev/{device.name}"], check=True)
        # The settings would outlive the attachment.
        undo.callback(device.write, {n: v for n, v in device.values().items() if v})
        device.write(ORIGINALS)
        yield device


@pytest.fixture
def fio_job(loop, tmp_path):
    path = tmp_path / "reads.fio"
    path.write_text(f"[scan]\nfilename=/dev/{loop.name}\nrw=read\nbs=4k\n")
    return path


def job(device, run_dir, *knobs, steps=10, confirm=0):
    return [
        "tune", "--adapter", "block", "--device", device, *(f"--knob={knob}" for knob in knobs),
        "--algo", "tsallis", "--partitioner", "grid", "--seed", 1,
        "--steps", steps, "--confirm", confirm, "--run-dir", run_dir,
    ]  # fmt: skip


def journals(state_dir):
    return list(state_dir.glob("journals/*.json"))


class TestBlock(ApplierSuite):
    name = "block"

    @pytest.fixture
    def options(self, loop):
        return {"device": loop.name}


def test_a_run_under_fio_tunes_the_devices_own_knobs_and_restores_them(loop, fio_job, tmp_path):
    run_dir = tmp_path / "run"
    result = abob_json(*job(loop.name, run_dir, steps=5), "--fio-job", fio_job, "--window=50ms")
    assert list(result["best"]) == ["scheduler", "nr_requests", "max_sectors_kb", "read_ahead_kb"]
    rounds = rounds_in(run_dir)
    assert {(row.outcome, row.effective) for row in rounds} == {("ok", None)}
    assert len({str(row.config) for row in rounds}) > 2
    assert all(row.value == row.metrics["throughput"] > 0 for row in rounds)
    assert loop.values() == ORIGINALS


def test_every_default_value_is_taken_as_asked_under_every_scheduler(loop):
    block = loop.applier()
    schedulers, *others = block.knobs()
    assert {"none", "mq-deadline"} <= set(schedulers.values)
    for scheduler in schedulers.values:
        for place in range(max(len(knob.values) for knob in others)):
            config = {knob.name: knob.values[place % len(knob.values)] for knob in others}
            block.apply({**config, "scheduler": scheduler})
            assert block.read() == {**config, "scheduler": scheduler}


def test_what_a_write_resets_is_restored_though_it_is_not_tuned(loop):
    knobs = {"scheduler": "none", "max_sectors_kb": 128}
    saved = snapshot(loop.applier(*knobs))
    loop.write(knobs)
    assert loop.read("nr_requests") != ORIGINALS["nr_requests"]
    assert put_back(loop.applier(*knobs), saved) == {}
    assert loop.values() == ORIGINALS


def test_settings_that_are_not_tuned_do_not_drift_from_round_to_round(loop):
    block = loop.applier("scheduler", "max_sectors_kb")
    block.apply({"scheduler": "none", "max_sectors_kb": 128})
    assert loop.read("read_ahead_kb") == ORIGINALS["read_ahead_kb"]
    block.apply({"scheduler": "mq-deadline", "max_sectors_kb": 64})
    assert loop.values() == {**ORIGINALS, "max_sectors_kb": "64"}


@pytest.mark.parametrize("scheduler", ["none", "mq-deadline"])
def test_a_trial_does_not_inherit_the_depth_of_an_earlier_one(loop, scheduler):
    block = loop.applier("scheduler", "nr_requests")
    block.apply({"scheduler": "none", "nr_requests": 4})
    assert not loop.takes_more_than(8, samples=20)
    block.apply({"scheduler": "mq-deadline", "nr_requests": 128})
    block.apply({"scheduler": scheduler, "nr_requests": 128})
    assert loop.takes_more_than(64)


@pytest.mark.parametrize("original", ["none", "mq-deadline"])
def test_a_depth_that_a_killed_run_left_hidden_is_restored(loop, original):
    loop.write({"scheduler": original})
    before, saved = loop.values(), snapshot(loop.applier())
    # As the release wrote them.
    loop.write({"scheduler": "none", "nr_requests": 4})
    loop.write({"scheduler": "mq-deadline"})
    loop.write({"scheduler": original})
    assert not loop.takes_more_than(8, samples=20)
    assert put_back(loop.applier(), saved) == {}
    assert loop.values() == before
    assert loop.takes_more_than(64)


def test_a_depth_that_the_owner_lowered_binds_only_its_own_scheduler_and_comes_back(loop):
    loop.write({"scheduler": "none", "nr_requests": 4})
    block = loop.applier("scheduler")
    saved = snapshot(block)
    block.apply({"scheduler": "mq-deadline"})
    assert loop.takes_more_than(64)
    assert put_back(block, saved) == {}
    assert not loop.takes_more_than(8, samples=20)
    command = install({"scheduler": "mq-deadline"}, BlockOptions(loop.name))
    subprocess.run(command, shell=True, check=True)
    assert loop.takes_more_than(64)


def test_a_scheduler_that_udev_sets_in_mid_trial_is_left_with_the_full_depth(loop):
    loop.write({"scheduler": "none"})
    block = loop.applier("nr_requests")
    block.apply({"nr_requests": 4})
    loop.write({"scheduler": "mq-deadline"})
    theirs = loop.values()
    assert put_back(block, snapshot(block)) == {}
    assert loop.values() == theirs
    assert loop.takes_more_than(64)


def test_reading_back_shows_what_the_kernel_rounded(loop):
    block = loop.applier("nr_requests", "read_ahead_kb")
    block.apply({"nr_requests": 1, "read_ahead_kb": 30})
    assert block.read() == {"nr_requests": 4, "read_ahead_kb": 28}


def test_the_ceiling_of_nr_requests_depends_on_the_scheduler(loop):
    block = loop.applier("scheduler", "nr_requests")
    block.apply({"scheduler": "mq-deadline", "nr_requests": 2048})
    assert loop.read("nr_requests") == "2048"
    with pytest.raises(Refused, match=f"{loop.name} refused nr_requests=2048"):
        block.apply({"scheduler": "none", "nr_requests": 2048})


def test_refused_writes_end_the_run_restored_with_its_rounds(loop, tmp_path, state_dir):
    knobs = "scheduler=none,mq-deadline", "nr_requests=1024,2048"
    # Under the scheduler that takes these depths, it is the load that fails.
    load = f"grep -qx 200 {loop.queue}/nr_requests && echo 1 || exit 65"
    arguments = *job(loop.name, tmp_path / "run", *knobs), "--reward-cmd", load
    assert "8 breaches or failures in a row" in abob_error(*arguments, "--max-failures", 8)
    details = [row.detail for row in rounds_in(tmp_path / "run", "outcome = 'refused'")]
    assert len(details) == 8
    assert any(f"{loop.name} refused nr_requests=" in detail for detail in details)
    assert loop.values() == ORIGINALS
    assert not journals(state_dir)


def test_a_range_beyond_the_hardware_is_refused_and_not_clamped(loop, fio_job, tmp_path):
    most = loop.read("max_hw_sectors_kb")
    arguments = job(loop.name, tmp_path / "run", f"max_sectors_kb=64..{int(most) + 4}")
    assert abob_error(*arguments, "--fio-job", fio_job).endswith(f"max_sectors_kb=4..{most}")


def test_each_fio_window_gets_the_new_read_ahead(loop, fio_job):
    block, fio = loop.applier("read_ahead_kb"), Fio(SystemContext(options=FioOptions(fio_job)))
    sectors_a_request = []
    for size in (0, 512):
        block.apply({"read_ahead_kb": size})
        before = loop.reads()
        fio.measure(0.05)
        requests, sectors = (now - then for now, then in zip(loop.reads(), before, strict=True))
        sectors_a_request.append(sectors / requests)
    assert sectors_a_request[1] > 2 * sectors_a_request[0]


def test_a_dry_run_shows_the_device_and_measures_it(loop, fio_job, tmp_path):
    arguments = *job(loop.name, tmp_path / "run"), "--fio-job", fio_job, "--window=50ms"
    survey = abob_json(*arguments, "--dry-run")
    assert {k: str(v) for k, v in survey["current"].items()}.items() < ORIGINALS.items()
    assert survey["metrics"]["iops"] > 0
    assert loop.values() == ORIGINALS

    read_only = 'mount -o remount,bind,ro /sys && exec "$@"'
    prefix = ("unshare", "--mount", "sh", "-c", read_only, "sh")
    assert "Read-only file system" in abob_error(*arguments, "--dry-run", prefix=prefix)


def test_keep_and_the_install_command_leave_the_same_settings(loop, tmp_path, state_dir):
    arguments = job(loop.name, tmp_path / "run", "max_sectors_kb=16,256", confirm=4)
    abob(*arguments, "--reward-cmd", loop.count_requests, "--minimize", "--keep")
    kept = {**ORIGINALS, "max_sectors_kb": "256"}
    assert loop.values() == kept
    assert not journals(state_dir)

    (link := tmp_path / "it's a $disk").symlink_to(f"/dev/{loop.name}")
    for device in (loop.name, str(link)):
        loop.write(ORIGINALS)
        command = install(read_result(tmp_path / "run").best, BlockOptions(device))
        subprocess.run(command, shell=True, check=True)
        assert loop.values() == kept


def test_a_rival_is_locked_out_and_the_watchdog_restores_after_kill_9(loop, tmp_path, state_dir):
    stalled = tmp_path / "stalled"
    load = f"grep -qF [none] {loop.queue}/scheduler && touch {stalled} && sleep 600; echo 1"
    knobs = "scheduler=none", "max_sectors_kb=64,128", "read_ahead_kb=8,16"
    with running(*job(loop.name, tmp_path / "run", *knobs), "--reward-cmd", load) as tuner:
        eventually(stalled.exists)
        assert not loop.values().items() & ORIGINALS.items()
        rival = job(f"/dev/{loop.name}", tmp_path / "rival", "nr_requests=8,16")
        assert "another tuner" in abob_error(*rival, "--reward-cmd", "echo 1")
        os.killpg(tuner.pid, signal.SIGKILL)
        eventually(lambda: not journals(state_dir))
    assert loop.values() == ORIGINALS


@pytest.mark.parametrize(
    ("name", "value"),
    [("read_ahead_kb", "96"), ("nr_requests", "64"), ("scheduler", "mq-deadline")],
)
def test_a_value_that_udev_resets_in_mid_round_stops_the_run_and_stays(
    loop, tmp_path, state_dir, name, value
):
    udev = f"grep -qF [none] {loop.queue}/scheduler && echo {value} > {loop.queue}/{name}; echo 1"
    arguments = job(loop.name, tmp_path / "run", "scheduler=none", "read_ahead_kb=8,16")
    assert f"someone else changed {name}" in abob_error(*arguments, "--reward-cmd", udev)
    assert rounds_in(tmp_path / "run")[-1].outcome == "discarded"
    assert loop.read(name) == value
    assert loop.read("scheduler") == "mq-deadline"
    assert loop.read("read_ahead_kb") == (value if name == "read_ahead_kb" else "44")
    assert not journals(state_dir)


def test_a_depth_that_someone_set_for_our_scheduler_leaves_no_journal(loop, tmp_path, state_dir):
    loop.write({"scheduler": "none"})
    tuned = f"grep -qF [mq-deadline] {loop.queue}/scheduler"
    udev = f"{tuned} && echo 1024 > {loop.queue}/nr_requests; echo 1"
    arguments = job(loop.name, tmp_path / "run", "scheduler=mq-deadline", "read_ahead_kb=8,16")
    assert "someone else changed nr_requests" in abob_error(*arguments, "--reward-cmd", udev)
    assert (loop.read("scheduler"), loop.read("read_ahead_kb")) == ("none", "44")
    assert not journals(state_dir)


def test_every_spelling_of_a_device_is_one_target(loop, tmp_path):
    (tmp_path / "by-id").symlink_to(f"/dev/{loop.name}")
    for spelling in (f"/dev/{loop.name}", f"/sys/block/{loop.name}/", "./by-id"):
        block = BlockQueue(SystemContext(options=BlockOptions(spelling), directory=tmp_path))
        assert block.target("scheduler") == loop.applier().target("scheduler")
    with pytest.raises(AbobError, match="no block device"):
        BlockQueue(SystemContext(options=BlockOptions("./disk"), directory=tmp_path))
