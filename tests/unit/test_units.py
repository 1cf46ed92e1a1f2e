import pytest

from liveorm import units
from liveorm.errors import InputError


@pytest.mark.parametrize(
    ("spelling", "unit"),
    [
        *((micro, "um") for micro in ("um", "µm", "μm", "micron", "Micrometres", " [µm] ")),
        *((amps, "A") for amps in ("A", "Ampere", "ampere", "(Ampere)", "Amps")),
        *((same, same) for same in ("m", "mm", "mA", "MHz", "mHz", "nrad", "furlong")),
        ("milliradian", "mrad"),
        ("KHz", "kHz"),
        ("Counts", "counts"),
    ],
)
def test_spellings(spelling, unit):
    assert units.normalise(spelling) == unit


@pytest.mark.parametrize(
    ("source", "target", "factor"),
    [
        ("mm", "µm", 1e3),
        ("nm", "m", 1e-9),
        ("rad", "mrad", 1e3),
        ("MHz", "Hz", 1e6),
        ("DAC", "dac", 1),
    ],
)
def test_factors(source, target, factor):
    assert units.factor(source, target) == pytest.approx(factor)


@pytest.mark.parametrize(("source", "target"), [("A", "rad"), ("Counts", "A"), ("m", "mrad")])
def test_other_quantities_need_a_calibration(source, target):
    with pytest.raises(InputError, match="calibration"):
        units.factor(source, target)


def test_ratios():
    assert units.split_ratio("(mm)/(Ampere)") == ("mm", "A")
    assert units.split_ratio("µm per µrad") == ("um", "urad")
    with pytest.raises(InputError, match="such as m/rad"):
        units.split_ratio("mm")
