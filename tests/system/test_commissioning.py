"""`liveorm init` and `liveorm check` against the C-IOC ring."""

import re

import numpy as np
import pytest

from liveorm.arrays import rms
from tests.support import network
from tests.support.ioc import Ioc, ring_config, to_toml
from tests.support.machine import PREFIX, Machine
from tests.support.processes import Processes, script
from tests.support.ring import Ring


@pytest.fixture(scope="module")
def ring(tmp_path_factory):
    with (
        Processes(tmp_path_factory.mktemp("ring")) as processes,
        Ring(processes, Machine()) as ring,
    ):
        yield ring


@pytest.fixture
def liveorm(ring, processes, tmp_path):
    def run(*words):
        env = network.environment(network.new_port(), ring.ports)
        process = processes.start(words[0], [script("liveorm"), *words], env=env, cwd=tmp_path)
        return process.wait(), process.output

    return run


def results(output):
    return dict(re.findall(r"(?m)^  (\S.*?) +(ok|warn|FAIL) ", output))


def test_a_first_configuration_passes_its_check_and_converges(ring, liveorm, processes, tmp_path):
    machine = ring.machine
    lists = {"bpms": machine.bpms, "sp": machine.correctors(), "trims": machine.correctors("TRIM")}
    for name, pvs in lists.items():
        (tmp_path / f"{name}.txt").write_text("".join(f"{PREFIX}{pv}\n" for pv in pvs))
    np.save(tmp_path / "model.npy", machine.model)
    ioc = Ioc(processes, tmp_path, {"prefix": "SR:ORM:X:", "state_dir": "state"}, ring.ports)
    files = "--bpms", "bpms.txt", "--correctors", "sp.txt", "--reference", "model.npy"
    assert liveorm("init", "--force", *files)[0] == 0
    text = ioc.config_file.read_text().replace("SR:BEAM_OK", "RING:PERMIT")
    text = re.sub(r"(?m)^# (?=\[dither|max_dither|offset_file|wiring|permits)", "", text)
    text = text.replace("[timing]", "[timing]\nstale_after = 10.0") + "put_timeout = 10.0\n"
    ioc.config_file.write_text(text)

    puts, before = ring.puts("TRIM"), set(tmp_path.glob("[!0-9]*"))
    code, output = liveorm("check", "liveorm.toml", "--seconds", "3")
    assert code == 0, output
    assert "The IOC can run." in output
    for topic in ("PVs", "Units", "Period", "Reference", "Write access", "Drive limits", "Permits"):
        assert results(output)[topic] == "ok", output
    np.testing.assert_array_equal(ring.puts("TRIM"), puts)
    assert set(tmp_path.glob("[!0-9]*")) == before

    with ioc:
        ioc.start()
        ioc.put("DITHER:ENABLE", 1)
        start = rms(machine.model - machine.response)
        ioc.wait_for("BHAT", lambda bhat: rms(bhat - machine.response.ravel()) < start / 3)
        assert ioc.process.stop() == 0


def test_every_fault_is_in_one_table_and_the_exit_code_says_no(ring, liveorm, tmp_path):
    config = ring_config(
        ring.machine,
        bpms=[
            {"waveform": "RING:ORBIT", "count": 9, "unit": "mm"},
            {"pvs": ["RING:BPM0:X", "RING:[bold]TYPO"], "unit": "um"},
        ],
        timing={"period": 0.5},
    )
    (tmp_path / "wrong.toml").write_text(to_toml(config))
    np.save(tmp_path / "model.npy", ring.machine.model)
    ring.pvs.put("COR2:TRIM.ASG", "LOCKED")
    ring.pvs.put("COR1:TRIM.MDEL", 0.005)
    try:
        code, output = liveorm("check", "wrong.toml", "--seconds", "1", "--timeout", "2")
    finally:
        ring.pvs.put("COR2:TRIM.ASG", "DEFAULT")
        ring.pvs.put("COR1:TRIM.MDEL", 0)
    assert code == 1, output
    for topic in ("PVs", "Lengths", "Deadbands", "Units", "Period", "Reference"):
        assert results(output)[topic] == "FAIL", output
    for words in ("RING:[bold]TYPO", "has 8 elements, expected 9", "denied to RING:COR2:TRIM"):
        assert words in output
