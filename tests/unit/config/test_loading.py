import re

import pytest

from liveorm.config import load_config
from liveorm.errors import InputError

VALID = """\
prefix = "SR:ORM:X:"
state_dir = "state"

[[bpms]]
pvs = ["SR:C01-BI{BPM:1}X", "SR:C02-BI{BPM:1}X"]
unit = "um"

[[correctors]]
pvs = ["CH1:SP", "CH2:SP"]
unit = "mrad"
max_dither = 0.02
offset_pvs = ["CH1:TRIM", "CH2:TRIM"]

[reference]
file = "model.npy"

[timing]
period = 0.1
settle = 0.02

[dither]
wiring = "offset"
permits = ["BEAM_OK"]
"""
BPM_PVS = 'pvs = ["SR:C01-BI{BPM:1}X", "SR:C02-BI{BPM:1}X"]'


def load(folder, text, encoding="utf-8"):
    (folder / "ring.toml").write_bytes(text.encode(encoding))
    return load_config(folder / "ring.toml")


def test_a_valid_file(tmp_path):
    config = load(tmp_path, VALID)
    assert (config.state_dir, config.reference.file) == (tmp_path / "state", tmp_path / "model.npy")
    assert config.bpm_devices.names == ("SR:C01-BI{BPM:1}X", "SR:C02-BI{BPM:1}X")
    assert (config.settings.method, config.dither.permits[0].pv) == ("auto", "BEAM_OK")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_as_windows_saves_it(tmp_path, encoding):
    messy = "# Süd\n\n" + VALID.replace('"um"', '"µm"').replace("\n", "  \r\n")
    assert load(tmp_path, messy, encoding) == load(tmp_path, VALID)


def test_greek_mu(tmp_path):
    assert load(tmp_path, VALID.replace('"um"', '"μm"')).bpms[0].unit == "um"


def test_pvs_from_a_list_file(tmp_path):
    listed = "PV\r\nSR:C01-BI{BPM:1}X\r\n\r\nSR:C02-BI{BPM:1}X  # new\r\n"
    (tmp_path / "bpms.txt").write_bytes(listed.encode("utf-16"))
    from_file = load(tmp_path, VALID.replace(BPM_PVS, 'file = "bpms.txt"'))
    assert from_file.bpm_devices == load(tmp_path, VALID).bpm_devices


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("period = 0.1", "period = 0,1", "not valid TOML: ... line 18 ... decimal point"),
        ('"state"', "“state”", "not valid TOML: ... line 2 ... straight quotes"),
        ('"state"', r'"C:\Users\op"', "not valid TOML: ... line 2 ... backslash"),
        ("period", "peroid", "timing.peroid: unknown key; did you mean `period`?"),
        ("[dither]", "[dihter]", "dihter: unknown key; did you mean `dither`?"),
        ('unit = "um"', 'unit = "um"\nzzz = 1', "bpms[0].zzz: unknown key; expected one of pvs"),
        (
            '"model.npy"',
            '"model.npy"\nprefix = "A"',
            "reference.prefix: unknown key; ... above the first table",
        ),
        (
            '"model.npy"',
            '"model.npy"\nsettle = 1',
            "reference.settle: unknown key; it belongs in [timing]",
        ),
        ("settle = 0.02", "", "timing.settle: missing, and required"),
        ("period = 0.1", 'period = "0.1"', "timing.period: expected a valid number; got '0.1'"),
        ("period = 0.1", "period = true", "timing.period: expected a valid number"),
        ("period = 0.1", "period = 0", "timing.period: expected ... 0.0001; got 0"),
        ("0.02\noffset", "nan\noffset", "correctors[0].max_dither: expected a finite number"),
        ("0.02\noffset", "-1\noffset", "correctors[0].max_dither: expected greater than 0"),
        ('"offset"', '"trim"', "dither.wiring: expected 'offset', 'accumulating' or 'overwriting'"),
        ("[[bpms]]", "[bpms]", "bpms: expected ... [[bpms]]"),
        ("[timing]", "[[timing]]", "timing: expected a table"),
        ('["BEAM_OK"]', '"BEAM_OK"', "dither.permits: expected a list"),
        ('["BEAM_OK"]', '[{pv = "I", min = 2, max = 1}]', "dither.permits[0]: expected `min`"),
        ('["BEAM_OK"]', '[{pv = "I", mni = 2}]', "dither.permits[0].mni: ... `min`?"),
        ('"CH2:SP"', '"CH2 SP"', "correctors[0].pvs[1]: expected a PV name"),
        ('"CH2:SP"', '"CH1:SP.VAL"', "bpms, correctors: ... CH1:SP stands 2 times"),
        (', "CH2:TRIM"', "", "correctors[0]: expected 2 entries in `offset_pvs`"),
        (
            '"offset"',
            '"accumulating"',
            'correctors[0].offset_pvs: expected only with wiring = "offset"',
        ),
        ("max_dither = 0.02", "", "dither: expected `max_dither`"),
        ('"offset"', '"offset"\namplitude = 1', "dither.amplitude: expected at most max_dither"),
        (BPM_PVS, "", "bpms[0]: expected exactly one of `pvs`, `file` and `waveform`"),
        (BPM_PVS, "pvs = []", "bpms[0].pvs: expected at least 1"),
        (BPM_PVS, 'waveform = "X"', "bpms[0]: expected `count`"),
        (BPM_PVS, 'waveform = "X"\ncount = 5000', "bpms[0].count: expected ... 2048"),
        (BPM_PVS, 'file = "absent.txt"', "bpms[0]: ... absent.txt: cannot be read"),
        ('unit = "um"', 'unit = " "', "bpms[0].unit: expected"),
        ('"model.npy"', "5", "reference.file: expected a path in quotes"),
        (
            '"model.npy"',
            '"model.npy"\nunit = "mm"',
            "reference.unit: expected a unit such as m/rad",
        ),
        (
            "[timing]",
            "[estimator]\np0 = 1\n[timing]",
            'estimator: expected `p0` only with method = "paper"',
        ),
    ],
)
def test_a_wrong_file_gives_the_file_the_key_and_the_expectation(tmp_path, old, new, message):
    assert old in VALID
    pattern = ".*".join(re.escape(part.strip()) for part in f"ring.toml: {message}".split("..."))
    with pytest.raises(InputError, match=pattern):
        load(tmp_path, VALID.replace(old, new))


def test_many_mistakes_make_a_short_message(tmp_path):
    with pytest.raises(InputError, match=r"and 22 more$") as caught:
        load(tmp_path, "".join(f"key{k} = 1\n" for k in range(30)) + VALID)
    assert len(str(caught.value).splitlines()) == 9


def test_a_file_that_is_not_there(tmp_path):
    with pytest.raises(InputError, match=r"ring\.toml: cannot be read: No such file"):
        load_config(tmp_path / "ring.toml")
