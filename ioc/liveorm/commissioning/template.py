"""The configuration that `liveorm init` writes."""

import json
import os
from pathlib import Path

_TEMPLATE = """\
# One IOC estimates one response matrix. Paths are relative to this file.
# Try it with `liveorm check`, which writes to no PV, and start it with `liveorm run`.

prefix = {prefix}  # goes before the name of every PV that the IOC serves
state_dir = "state"  # the estimate, the dither journal and snapshots; one folder for each IOC

# The rows of the matrix. Repeat the table for a second plane.
[[bpms]]
{bpms}
# In place of that, for a waveform: waveform = "SR:ORBIT:X" and count = 120
unit = "mm"

# The columns: the setpoints that the orbit feedback writes.
[[correctors]]
{correctors}
unit = "mrad"
# For dither: the largest offset allowed and, for wiring = "offset", the trim PVs.
# max_dither = 0.02
# offset_file = "trims.txt"

# The matrix to start from and to compare with, in BPM unit per corrector unit unless it says.
{reference}

[timing]
period = 0.1  # seconds between orbit readings; `liveorm check` measures it
settle = 0.02  # seconds from a corrector change until the orbit shows all of it
# gate = {{ pv = "SR:CURRENT", min = 5.0 }}  # learn only with beam

# Without this table the IOC writes to no PV but its own. With it, dither still starts off.
# [dither]
# wiring = "offset"  # or "accumulating" or "overwriting", as the feedback works
# permits = ["SR:BEAM_OK"]  # each must be connected, valid and non-zero
"""


def first_configuration(
    folder: Path,
    prefix: str,
    bpms: Path | None = None,
    correctors: Path | None = None,
    reference: Path | None = None,
) -> str:
    """The text of a file in `folder`. Examples stand in for the files that are not given."""

    def file_key(path: Path) -> str:
        inside = path.resolve().is_relative_to(folder.resolve())
        name = os.path.relpath(path.resolve(), folder.resolve()) if inside else path.absolute()
        return f"file = {_quoted(str(name))}"

    def devices(path: Path | None, example: str, file: str) -> str:
        if path is not None:
            return f"{file_key(path)}  # one PV name a line"
        return f'pvs = ["{example.format(1)}", "{example.format(2)}"]  # or: file = "{file}"'

    return _TEMPLATE.format(
        prefix=_quoted(prefix),
        bpms=devices(bpms, "SR:BPM0{}:X", "bpms.txt"),
        correctors=devices(correctors, "SR:CH0{}:SP", "correctors.txt"),
        reference=(
            f"[reference]\n{file_key(reference)}"
            if reference
            else '# [reference]\n# file = "model.npy"'
        ),
    )


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)
