"""The operator's controls, and the state folder, of an IOC beside the test ring."""

import re
import resource
import subprocess
import time
from pathlib import Path

import numpy as np
import psutil
import pytest

from liveorm.files.state import StateFolder
from liveorm.pvs.spec import Severity
from tests.support.client import Client, Refused
from tests.support.ioc import Ioc, ring_config
from tests.support.machine import Machine
from tests.support.processes import script
from tests.support.rig import rig, start_dither, wait_for_trip, wait_until_clean
from tests.support.waiting import wait_until


def learn(ring, ioc):
    start_dither(ring, ioc)
    ioc.wait_for("TRUST", "Good")


def pause(ioc):
    """Pause, and give SAMPLES and BHAT once the last frames are in them."""
    ioc.put("PAUSE", 1)
    ioc.wait_for("STATE", "Paused")
    publications = ioc.monitor("ORBIT:RMS").samples  # noise moves it with each one
    wait_until(lambda: len(publications) > 3)
    return ioc.get("SAMPLES"), ioc.matrix()


def test_pause_snapshot_replay_adopt_and_reset(processes, tmp_path):
    with rig(processes, tmp_path, storage={"record": True}) as (ring, ioc):
        ioc.start()
        with pytest.raises(Refused):
            ioc.put("BREF:ADOPT", 1)
        learn(ring, ioc)
        ioc.put("PAUSE", 1)
        ioc.wait_for("DITHER:STATE", "Paused by operator")
        wait_until_clean(ring)
        ioc.put("PAUSE", 0)
        ioc.wait_for("DITHER:STATE", "Running")
        ioc.wait_for_more("SAMPLES", 10)
        samples, estimate = pause(ioc)

        ioc.put("SNAPSHOT", 1)
        name = Path(ioc.wait_for("SNAPSHOT:LAST", bool)).name
        with np.load(ioc.state_dir / "snapshots" / name) as snapshot:
            assert np.array_equal(snapshot["B"], estimate)
            assert np.array_equal(snapshot["sigma"], ioc.matrix("BHAT:SIGMA"))
            assert snapshot["trust"] == "Good"

        ioc.put("RECORD", 0)
        (recording,) = ioc.state_dir.glob("recordings/*.h5")
        replay = [script("liveorm"), "replay", recording, "--reference", tmp_path / "model.npy"]
        subprocess.run([*replay, "--out", tmp_path / "replayed.npz"], check=True)
        with np.load(tmp_path / "replayed.npz") as replayed:
            np.testing.assert_allclose(replayed["B"], estimate, rtol=0, atol=1e-9)
            np.testing.assert_allclose(replayed["sigma"], ioc.matrix("BHAT:SIGMA"), rtol=1e-6)

        ioc.put("BREF:ADOPT", 1)
        ioc.wait_for("DISCREPANCY", 0)
        assert np.array_equal(ioc.matrix("BREF"), estimate)
        assert (ioc.get("SAMPLES"), ioc.get("TRUST")) == (samples, "Good")

        ioc.put("RESET", 1)
        ioc.wait_for("SAMPLES", 0)
        ioc.wait_for("TRUST", "Learning")
        assert np.array_equal(ioc.matrix(), ioc.matrix("BREF"))
        (copy,) = ioc.state_dir.glob("copies/*reset*")
        subprocess.run([script("liveorm"), "convert", copy, tmp_path / "copy.npy"], check=True)
        np.testing.assert_allclose(np.load(tmp_path / "copy.npy"), estimate, rtol=0, atol=1e-9)


def test_state_is_resumed_falls_back_when_damaged_and_is_refused_for_other_devices(
    processes, tmp_path
):
    settings = {
        "DITHER:AMPLITUDE": 0.0123,
        "DITHER:PATTERN": "Shaped",
        "DITHER:BUDGET": 0.5,
        "MEMORY": 5000,
        "TARGET": 0.01,
        "CORRECTION:REG": 0.2,
    }
    with rig(processes, tmp_path, storage={"save_interval": 0.5}) as (ring, ioc):
        ioc.start()
        for name, value in settings.items():
            ioc.put(name, value)
        learn(ring, ioc)
        samples, estimate = pause(ioc)
        paused_at, folder = time.time(), StateFolder(ioc.state_dir)
        wait_until(lambda: folder.latest.exists() and folder.peek()[0].time > paused_at)
        ioc.process.kill()  # so it is a save at an interval that is resumed

        ioc.start("Paused").wait_for("SAMPLES", samples)
        np.testing.assert_allclose(ioc.matrix(), estimate, rtol=0, atol=1e-9)
        assert {name: ioc.get(name) for name in settings} == settings
        assert (ioc.get("DITHER:ENABLE"), ioc.get("STORAGE")) == ("Off", "OK")
        ioc.put("PAUSE", 0)
        ioc.wait_for_more("SAMPLES", 5)
        assert ioc.process.stop() == 0

        latest = ioc.state_dir / "state.npz"
        latest.write_bytes(latest.read_bytes()[:-200])
        ioc.start(state=None).wait_for("STORAGE", "Fell back", Severity.MINOR)
        assert "state.npz" in ioc.get("STORAGE:MESSAGE")
        ioc.wait_for("SAMPLES", lambda count: count >= samples)
        assert ioc.process.stop() == 0

        saved = {path: path.read_bytes() for path in ioc.state_dir.glob("*.npz")}
        ioc.configure(ring_config(ring.machine, bpms={"unit": "um"}))
        refused = ioc.launch()
        assert refused.wait() != 0
        assert re.search(r"RING:BPM0:X\s+is\s+in\s+mm", refused.output)
        assert "Traceback" not in refused.output
        assert saved == {path: path.read_bytes() for path in ioc.state_dir.glob("*.npz")}


def test_a_full_disk_raises_an_alarm_and_stops_only_the_dither(processes, tmp_path):
    storage = {"save_interval": 0.5, "record": True}
    with rig(processes, tmp_path, storage=storage) as (ring, ioc):
        start_dither(ring, ioc.start())
        # With no room for any file, every write fails, and that needs no privileges.
        process = psutil.Process(ioc.process.pid)
        room = process.rlimit(resource.RLIMIT_FSIZE)
        process.rlimit(resource.RLIMIT_FSIZE, (0, room[1]))
        ioc.wait_for("STORAGE", "Failing", Severity.MAJOR)
        assert ioc.get("STORAGE:MESSAGE")
        wait_for_trip(ioc, "Tripped: journal")
        wait_until_clean(ring)
        ioc.wait_for_more("SAMPLES", 10)
        ioc.put("DITHER:AMPLITUDE", 0.005)
        assert ioc.get("DITHER:AMPLITUDE") == 0.005

        process.rlimit(resource.RLIMIT_FSIZE, room)
        ioc.wait_for("STORAGE", "OK", Severity.NO_ALARM)
        start_dither(ring, ioc)
        samples = ioc.get("SAMPLES")
        ioc.put("TARGET", 0.001)
        assert ioc.process.stop() == 0

        ioc.start().wait_for("TARGET", 0.001)
        assert ioc.get("SAMPLES") >= samples
        assert ioc.get("DITHER:LEFTOVER") == 0


def test_only_listed_hosts_and_users_may_write_and_every_put_is_logged(processes, tmp_path):
    config = ring_config(Machine(), access={"hosts": ["console"], "users": ["operator"]})
    with Ioc(processes, tmp_path, config, [], Machine().model) as ioc:
        ioc.start("Connecting")
        assert ioc.read("BHAT").severity == Severity.INVALID
        for host, user in (("console", "guest"), ("office", "operator")):
            with Client(ioc.port, prefix="ORM:", host=host, user=user) as stranger:
                assert not stranger.may_write("DITHER:ENABLE")
                with pytest.raises(Refused):
                    stranger.put("DITHER:ENABLE", 1)
                assert stranger.get("DITHER:ENABLE") == "Off"
        with Client(ioc.port, prefix="ORM:", host="console", user="operator") as operator:
            operator.put("MEMORY", 500)
            with pytest.raises(Refused):
                operator.put("MEMORY", -1)
        assert ioc.process.stop() == 0

    (log,) = ioc.state_dir.glob("put*.log")
    lines = [line.split(" ", 2)[2].partition(": ")[0] for line in log.read_text().splitlines()]
    assert lines == [
        "console guest ORM:DITHER:ENABLE new=1.0 old=0 refused",
        "office operator ORM:DITHER:ENABLE new=1.0 old=0 refused",
        "console operator ORM:MEMORY new=500.0 old=0.0",
        "console operator ORM:MEMORY new=-1.0 old=500.0 refused",
    ]


def test_a_matrix_beyond_the_limit_is_refused(processes, tmp_path):
    bpms = {"pvs": None, "waveform": "RING:ORBIT", "count": 10**9}
    with Ioc(processes, tmp_path, ring_config(Machine(), bpms=bpms), []) as ioc:
        refused = ioc.launch()
        assert refused.wait() != 0
        assert "count" in refused.output and "Traceback" not in refused.output
