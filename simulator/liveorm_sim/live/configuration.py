"""A liveorm configuration that matches a simulated ring."""

import json
from pathlib import Path

import numpy as np

from liveorm.devices import Devices
from liveorm.errors import InputError
from liveorm.files.atomic import write_atomically
from liveorm.pvs.spec import PV
from liveorm_sim import pvs
from liveorm_sim.live.wiring import CONFIG_FILE, Form, Wiring
from liveorm_sim.ring import Ring

MODEL_FILE = "model.npy"

_HEADER = "# Written by `liveorm-sim run --write-config`, which overwrites it each time."
_SETTLE = 0.2  # periods
_PATIENCE = 3.0  # seconds: unlike hardware, the simulator stalls when its host is busy


def write_configuration(folder: Path, ring: Ring, wiring: Wiring, max_dither: float) -> Path:
    """Write `liveorm.toml` and the ring's model matrix into a folder. Returns the former."""
    path, model = folder / CONFIG_FILE, folder / MODEL_FILE
    ours = path.exists() and path.read_bytes().startswith(_HEADER.encode())
    if not ours and (taken := [each for each in (path, model) if each.exists()]):
        raise InputError(f"{taken[0]}: is not the simulator's to overwrite; choose another folder")
    folder.mkdir(parents=True, exist_ok=True)
    np.save(model, ring.model)
    # Last, and whole: a script may start the IOC as soon as this file is there.
    write_atomically(path, configuration(ring, wiring, max_dither).encode())
    return path


def configuration(ring: Ring, wiring: Wiring, max_dither: float) -> str:
    """The text of the file. It takes scalars where both forms are served."""
    prefix = wiring.prefix
    # The IOC writes dither to scalar PVs only.
    dithered = wiring.corrector_pvs != "waveform"
    lines = [
        _HEADER,
        _entry("prefix", wiring.ioc_prefix),
        _entry("state_dir", "state"),
    ]
    for run in _runs(ring.optics.bpms):
        lines += ["", "[[bpms]]"]
        lines += _group(ring.optics.bpms, run, prefix, pvs.BPM_READING, "ORBIT", wiring.bpm_pvs)
    for run in _runs(ring.optics.correctors):
        lines += ["", "[[correctors]]"]
        lines += _group(
            ring.optics.correctors, run, prefix, pvs.SETPOINT, "SETPOINTS", wiring.corrector_pvs
        )
        if dithered:
            lines.append(_entry("max_dither", max_dither))
        if dithered and wiring.trims:
            lines.append(_names("offset_pvs", prefix, pvs.TRIM, run))
    lines += ["", "[reference]", _entry("file", MODEL_FILE)]
    lines += ["", "[timing]", _entry("period", wiring.period)]
    lines += [f"settle = {_SETTLE * wiring.period:.6g}"]
    patience = max(_PATIENCE, wiring.period)
    lines.append(_entry("stale_after", patience))
    if wiring.feedback_every > 1:
        lines.append(f"feedback_period = {wiring.feedback_every * wiring.period:.6g}")
    lines.append(f"gate = {{ {_entry('pv', prefix + 'CURRENT')}, min = 1.0 }}")
    if dithered:
        kind = "offset" if wiring.trims else ring.feedback.kind
        lines += ["", "[dither]", _entry("wiring", kind), _entry("permits", [prefix + "BEAM_OK"])]
        lines.append(_entry("put_timeout", patience))
    lines += ["", "[feedback]", _entry("pv", prefix + "FB:K")]
    lines += ["", "[publish]", _entry("true_matrix_pv", prefix + "BTRUE")]
    return "\n".join(lines) + "\n"


def _runs(devices: Devices) -> list[range]:
    """The stretches of devices that share a unit and a plane."""
    blank = ("",) * devices.count
    kinds = list(zip(devices.units or blank, devices.planes or blank, strict=True))
    starts = [i for i in range(devices.count) if i == 0 or kinds[i] != kinds[i - 1]]
    return [range(*ends) for ends in zip(starts, [*starts[1:], devices.count], strict=True)]


def _group(
    devices: Devices, run: range, prefix: str, scalar: PV, waveform: str, form: Form
) -> list[str]:
    if form == "waveform":
        source = {"waveform": prefix + waveform, "start": run.start, "count": len(run)}
        lines = [_entry(key, value) for key, value in source.items()]
    else:
        lines = [_names("pvs", prefix, scalar, run)]
    for key, each in (("unit", devices.units), ("plane", devices.planes)):
        if each and each[run.start]:
            lines.append(_entry(key, each[run.start]))
    return lines


def _names(key: str, prefix: str, template: PV, run: range) -> str:
    names = [
        json.dumps(prefix + name) for name in pvs.device_names(template, run.stop)[run.start :]
    ]
    rows = [", ".join(names[start : start + 5]) for start in range(0, len(names), 5)]
    return f"{key} = [\n" + "".join(f"    {row},\n" for row in rows) + "]"


def _entry(key: str, value: object) -> str:
    return f"{key} = {json.dumps(value, ensure_ascii=False)}"
