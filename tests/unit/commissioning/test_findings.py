"""What `liveorm check` makes of what it has heard."""

import math
from dataclasses import replace

import numpy as np
import pytest

from liveorm.commissioning.channels import check_channels
from liveorm.commissioning.dithering import check_dither
from liveorm.commissioning.listening import Heard, Trace
from liveorm.commissioning.signals import check_signals
from liveorm.commissioning.timing import check_timing
from liveorm.epics.survey import Description
from liveorm_sim.feedback import Feedback
from liveorm_sim.noise import Noise
from liveorm_sim.optics import fodo
from liveorm_sim.ring import Ring
from tests.support.feed import Feed, configure, names

DITHER = {"correctors": {"max_dither": 0.5}, "dither": {"wiring": "accumulating"}}


def findings(play=lambda feed: feed.step(40), described=None, **keys):
    """By topic. `described` changes the descriptions of some PVs; None takes one away."""
    feed = Feed(connect=False, **keys)
    traces = {pv: Trace() for pv, _ in feed.inputs.handlers}
    for pv, trace in traces.items():
        feed.handlers[pv].append(trace.update)
    feed.connect()
    play(feed)
    plain = Description(1, writable=True, limits=(-100, 100))
    changes = dict.fromkeys(traces, {}) | (described or {})  # noqa: RUF024
    descriptions = {pv: replace(plain, **new) for pv, new in changes.items() if new is not None}
    masks = feed.inputs.bpm_enabled, feed.inputs.corrector_enabled
    heard = Heard(4.0, descriptions, traces, feed.frames, feed.status, *masks)
    checks = (check_channels, check_timing, check_dither)
    return {each.topic: each for check in checks for each in check(feed.config, heard)}


def test_a_healthy_ring_has_nothing_to_mend():
    assert {each.level for each in findings().values()} == {"ok"}


@pytest.mark.parametrize(
    ("topic", "level", "words", "case"),
    [
        ("PVs", "FAIL", "1 of 8 missing: B2", {"described": {"B2": None}}),
        ("Values", "FAIL", "numbers: C1", {"described": {"C1": {"numeric": False}}}),
        ("Units", "FAIL", 'Set unit = "um"', {"described": {"B0": {"unit": "um"}}}),
        ("Units", "FAIL", "C0 is in Amps", {"described": {"C0": {"unit": "Amps"}}}),
        ("Units", "ok", "in um", {"described": {"B0": {"unit": "micron"}}, "bpms": {"unit": "µm"}}),
        ("Units", "warn", "B0 is in arb", {"described": {"B0": {"unit": "arb"}}}),
        ("Lengths", "FAIL", "4 elements, expected 5", {"bpms": {"waveform": "BW", "count": 5}}),
        ("Period", "FAIL", "Set period = 0.1.", {"timing": {"period": 1.0}}),
        ("Period", "FAIL", "--seconds", {"play": lambda feed: feed.wait(4)}),
        ("Frames", "FAIL", "settle", {"timing": {"settle": 0.15}}),
        ("Frames", "warn", "Gate closed", {
            "timing": {"gate": "G"}, "play": lambda feed: (feed.post("G", 0.0), feed.step(40))
        }),
        ("Clocks", "warn", "arrival", {
            "play": lambda feed: (feed.skew.update(C=2), feed.step(40))
        }),
        ("Feedback", "warn", "feedback_period = 0.5", {
            "play": lambda feed: [feed.step(move=k % 5 == 0) for k in range(40)]
        }),
        ("Values", "warn", "B1 is not a number", {
            "play": lambda feed: (feed.post("B1", math.nan), feed.wait(1))
        }),
        ("Deadbands", "warn", "C1 has MDEL 0.01", {"described": {"C1": {"deadband": 0.01}}}),
        ("Deadbands", "FAIL", "Set MDEL", {"described": {"C1": {"deadband": 0.01}}, **DITHER}),
        ("Write access", "warn", "C3", {"described": {"C3": {"writable": False}}, **DITHER}),
        ("Write access", "FAIL", "C0", {
            "described": {pv: {"writable": False} for pv in names("C")}, **DITHER
        }),
        ("Drive limits", "warn", "none on C1", {"described": {"C1": {"limits": None}}, **DITHER}),
        ("Drive limits", "warn", "C1 (", {"described": {"C1": {"limits": (0, 0.1)}}, **DITHER}),
    ],
)  # fmt: skip
def test_each_fault_is_named_with_what_to_do(topic, level, words, case):
    finding = findings(**case)[topic]
    assert finding.level == level
    assert words in f"{finding.found} {finding.advice}"


def test_the_spread_is_measured():
    def play(feed):
        for _ in range(30):
            for pv, value in zip(names("B"), feed.orbit(), strict=True):
                feed.post(pv, float(value))
                feed.wait(0.015)
            feed.wait(0.04)

    found = findings(play)
    assert "within 45 ms" in found["Spread"].found
    assert found["Spread"].advice == "Set spread = 0.056."
    assert found["Period"].level == "ok"


def signals(spoil, gain=0.3, prepare=lambda ring: None):
    ring = Ring(fodo(20, "x"), Noise(orbit=1e-4, readout=1e-3), Feedback(gain), seed=1)
    prepare(ring)
    groups = {"waveform": "W", "count": 20}
    config = configure(bpms=groups, correctors=groups | {"waveform": "V"})
    steps = np.random.default_rng(0).normal(0, 0.1 * (gain == 0), (50, 20))
    frames = replace(ring.run(50, steps), follows=np.ones(50, bool))
    return {each.topic: each for each in check_signals(config, [frames], spoil(ring.model))}


@pytest.mark.parametrize("gain", [0.0, 0.3, 1.0], ids=["stepped by hand", "feedback", "full gain"])
@pytest.mark.parametrize(
    ("spoil", "advice"),
    [
        (lambda matrix: 1.1 * matrix, ""),
        (lambda matrix: -matrix, "sign"),
        (lambda matrix: 1000 * matrix, "unit"),
        (lambda matrix: matrix / 1000, "unit"),
        (lambda matrix: np.random.default_rng(0).permutation(matrix), "order"),
    ],
    ids=["right", "sign", "large", "small", "order"],
)
def test_whether_the_reference_fits(gain, spoil, advice):
    fit = signals(spoil, gain)["Fit"]
    assert fit.level == ("warn" if advice else "ok")
    assert advice in fit.advice


def test_the_noise_is_measured_and_a_dead_bpm_named():
    noise = signals(lambda matrix: matrix, 1e-6, lambda ring: ring.dead.__setitem__(3, True))[
        "Noise"
    ]
    assert float(noise.found.split()[0]) == pytest.approx(1e-3, rel=0.1)
    assert "W[3] gives no changing value" in noise.found
