import math
from collections import Counter

import numpy as np
import pytest

from liveorm.dither.supply import Supply
from liveorm.states import DitherState, PatternName
from tests.support.bench_ring import LIMIT, BenchRing

WIRINGS = ["offset", "accumulating", "overwriting"]
each_wiring = pytest.mark.parametrize("wiring", WIRINGS)


def dithering(wiring, periods=10, **options):
    ring = BenchRing(wiring, **options)
    ring.dither.enable()
    ring.run(periods)
    assert ring.state is DitherState.RUNNING
    assert ring.left.any()
    return ring


def written(wiring, column):
    return f"{'TRIM' if wiring == 'offset' else 'SP'}{column}"


@each_wiring
@pytest.mark.parametrize("pattern", list(PatternName))
@pytest.mark.parametrize("gain", [0.3, 1.0])
def test_steps_each_period_within_the_amplitude_and_leaves_nothing(wiring, pattern, gain):
    ring = dithering(wiring, 200, pattern=pattern, gain=gain)
    assert ring.dither.steps >= 197
    assert np.allclose(ring.offsets, ring.left)
    reached = np.abs(ring.history).max(axis=0)
    assert (reached <= LIMIT / 2).all()
    assert (reached > LIMIT / 20).all()
    ring.dither.disable()
    ring.run(2)
    assert not ring.left.any()
    assert (ring.state, ring.leftovers) == (DitherState.OFF, [])


@each_wiring
@pytest.mark.parametrize("amplitude", [1.0, 7.0, math.inf, math.nan, -1.0])
def test_no_amplitude_gets_past_max_dither(wiring, amplitude):
    ring = dithering(wiring, pattern="Shaped")
    ring.settings.amplitude = amplitude
    ring.run(50)
    assert np.abs(ring.history).max() <= LIMIT
    assert ring.left.any() == (amplitude > 0)


@each_wiring
def test_dithers_with_the_feedback_off_and_goes_on_when_it_starts(wiring):
    ring = dithering(wiring, 40, feedback="off", pattern="Shaped")
    ring.feedback = wiring.replace("offset", "accumulating")
    ring.run(20)
    assert ring.state is DitherState.RUNNING
    ring.dither.disable()
    ring.run(2)
    assert not ring.left.any()
    assert ring.leftovers == []


@pytest.mark.parametrize("wiring", WIRINGS[1:])
def test_follows_a_feedback_that_is_slower_than_the_bpms(wiring):
    ring = dithering(wiring, 100, pattern="Shaped", every=10, timing={"feedback_period": 1.0})
    assert 8 <= ring.dither.steps <= 11


def test_waits_for_a_settled_reading_before_each_step():
    ring = dithering("offset", 90, timing={"settle": 0.25})
    assert ring.dither.steps == 30


FAULTS = {
    "permit": (lambda ring: ring.write("PERMIT", 0.0), DitherState.TRIP_PERMIT, "PERMIT"),
    "NaN": (lambda ring: ring.write("PERMIT", math.nan), DitherState.TRIP_PERMIT, "PERMIT"),
    "INVALID": (lambda ring: ring.write("PERMIT", 1.0, False), DitherState.TRIP_PERMIT, "INVALID"),
    "gone": (lambda ring: ring.post("INJECTING", None), DitherState.TRIP_PERMIT, "INJECTING"),
    "stale": (lambda ring: setattr(ring, "fault", "BPM3 is"), DitherState.TRIP_STALE, "BPM3"),
    "orbit": (lambda ring: setattr(ring, "bump", 2.0), DitherState.TRIP_ORBIT, "BPM0"),
}
PERMITS = ["PERMIT", {"pv": "INJECTING", "value": 0.0, "transient": True}]


@each_wiring
@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_takes_dither_off_within_two_periods_and_latches(wiring, fault):
    cause, state, named = FAULTS[fault]
    ring = dithering(wiring, pattern="Shaped", permits=PERMITS, bpms={"max_orbit": 1.0})
    cause(ring)
    ring.run(2)
    assert not ring.left.any()
    assert named in ring.dither.state()[1]

    ring.fault, ring.bump = "", 0.0
    ring.write("PERMIT", 1.0)
    ring.write("INJECTING", 0.0)
    ring.puts.clear()
    ring.run(20)
    assert (ring.state, ring.dither.enabled, ring.puts) == (state, False, [])
    ring.dither.enable()
    ring.run(3)
    assert ring.state is DitherState.RUNNING


def test_a_glitch_of_a_permit_trips():
    ring = dithering("offset", permits=PERMITS)
    ring.write("PERMIT", 0.0)
    ring.write("PERMIT", 1.0)
    assert ring.state is DitherState.TRIP_PERMIT
    ring.dither.clear_trip()
    ring.run(2)
    assert ring.state is DitherState.OFF


@each_wiring
def test_a_transient_permit_only_pauses(wiring):
    ring = dithering(wiring, permits=PERMITS)
    ring.write("INJECTING", 1.0)
    ring.run(2)
    assert (ring.state, ring.left.any()) == (DitherState.PAUSED_PERMIT, False)
    ring.write("INJECTING", 0.0)
    ring.run(3)
    assert (ring.state, ring.left.any()) == (DitherState.RUNNING, True)


@each_wiring
@pytest.mark.parametrize("how", ["refusing", "swallowing"])
def test_a_put_that_fails_trips_and_its_offset_is_reported_until_it_is_off(wiring, how):
    ring = dithering(wiring, pattern="Shaped")
    getattr(ring, how).add(written(wiring, 3))
    ring.run(20)
    assert ring.state is DitherState.TRIP_PUT
    assert np.flatnonzero(ring.left).tolist() == [3]
    (line,) = ring.leftovers
    assert written(wiring, 3) in line
    getattr(ring, how).clear()
    ring.run(25)
    assert (ring.left.any(), ring.leftovers) == (False, [])


@pytest.mark.parametrize("pattern", list(PatternName))
@pytest.mark.parametrize(("wiring", "feedback"), [WIRINGS[1:], WIRINGS[:0:-1]])
def test_the_wrong_wiring_trips_within_the_limit_and_leaves_nothing(wiring, feedback, pattern):
    ring = BenchRing(wiring, feedback, pattern=pattern)
    ring.settings.amplitude = 1.0
    ring.dither.enable()
    ring.run(150)
    assert ring.state is DitherState.TRIP_FEEDBACK
    assert f'behaves as "{feedback}"' in ring.dither.state()[1]
    assert np.abs(ring.history).max() <= LIMIT
    assert not ring.left.any()


@pytest.mark.parametrize(("every", "configured"), [(1, 1.0), (3, 0.1)])
def test_a_feedback_at_another_pace_trips(every, configured):
    ring = BenchRing("accumulating", every=every, timing={"feedback_period": configured})
    ring.run(20)
    ring.dither.enable()
    ring.run(3)
    assert ring.state is DitherState.TRIP_FEEDBACK
    assert f"every {every / 10} s" in ring.dither.state()[1]
    assert ring.puts == []


@each_wiring
def test_a_corrector_that_someone_else_moves_is_reported_and_left_alone(wiring):
    ring = dithering(wiring, pattern="Shaped")
    amount = ring.left[3]
    ring.write(written(wiring, 3), 0.7)
    ring.run(10)
    assert ring.state is DitherState.TRIP_FEEDBACK
    assert ring.values[written(wiring, 3)] == 0.7
    (line,) = ring.leftovers
    assert f"{amount:+.6g} mrad" in line
    ring.dither.ledger.acknowledge()
    assert ring.leftovers == []


@pytest.mark.parametrize("wiring", WIRINGS[1:])
@pytest.mark.parametrize("pattern", list(PatternName))
@pytest.mark.parametrize(
    "quirk",
    [
        {"quantum": LIMIT / 20, "gain": 0.3},
        {"quantum": LIMIT / 10, "gain": 0.1},
        {"quantum": LIMIT / 5, "gain": 0.3},
        {"skips": 0.3, "phases": (8, 8, 8)},
        {"phases": (1, 4, 7)},
        {"phases": (2, 2, 12)},
    ],
    ids=str,
)
def test_an_irregular_feedback_raises_no_false_alarm(wiring, pattern, quirk):
    ring = BenchRing(wiring, pattern=pattern, **quirk)
    for ring.bump in (0.1, -0.1, 0.0):  # so that the feedback has been seen at work
        ring.run(10)
    ring.dither.enable()
    ring.run(300)
    assert ring.dither.state() == (DitherState.RUNNING, "")
    assert min(Counter(pv for pv, _ in ring.puts)[f"SP{j}"] for j in range(4)) > 30
    ring.dither.disable()
    ring.run(5)
    assert (ring.left.any(), ring.leftovers) == (False, [])


@pytest.mark.parametrize("pause", [1, 5, 50])
@pytest.mark.parametrize("phase", [1, 6, 10])
def test_a_feedback_that_resumes_does_not_race(pause, phase):
    ring = dithering("accumulating", 30, pattern="Shaped", phases=(phase,) * 3)
    ring.feedback = "off"
    ring.run(pause)
    ring.feedback = "accumulating"
    ring.run(10)
    assert (ring.state, ring.leftovers) == (DitherState.RUNNING, [])


@pytest.mark.parametrize("seconds", [-5, -0.06, -0.03, 5])
def test_a_step_of_the_supplies_clock_raises_no_alarm(seconds):
    ring = dithering("accumulating", 30, pattern="Shaped", phases=(3, 3, 3))
    ring.clock += seconds
    ring.run(30)
    assert (ring.state, ring.leftovers) == (DitherState.RUNNING, [])


@pytest.mark.parametrize(("column", "values"), [(1, [-1.5]), (3, [0.27, 0.28]), (3, [0.4, 0.5])])
def test_a_jump_or_a_ramp_is_not_taken_for_the_feedback(column, values):
    ring = dithering("accumulating", 30, pattern="Shaped")
    ring.run(0.5)
    for value in values:
        ring.write(f"SP{column}", value)
        ring.run(0.2)
    ring.run(8)
    assert ring.state is DitherState.TRIP_FEEDBACK
    assert [line.split(":")[0] for line in ring.leftovers] == [f"SP{column}"]


def test_a_short_run_with_the_wrong_wiring_reports_what_it_left():
    ring = dithering("overwriting", 10, feedback="accumulating")
    ring.dither.disable()
    ring.run(3)
    assert ring.left.any()
    assert {f"SP{j}" for j in np.flatnonzero(ring.left)} <= set(ring.dither.ledger.doubts)


@each_wiring
def test_a_lost_corrector_stays_reported_while_the_others_are_dithered(wiring):
    ring = dithering(wiring, pattern="Shaped")
    ring.post(written(wiring, 3), None)
    steps = ring.dither.steps
    ring.run(30)
    assert ring.dither.steps > steps + 20
    (line,) = ring.leftovers
    assert written(wiring, 3) in line


@each_wiring
def test_acknowledging_does_not_turn_a_late_removal_into_dither(wiring):
    ring = dithering(wiring, 30, feedback="off")
    ring.dither.disable()
    while not (batch := ring.dither.tick(ring.now)):
        ring.now += 0.005
    ((account, put),) = batch
    assert ring.dither.send(account, put, ring.now)
    ring.post(account.pv, None)
    ring.run(20)
    ring.dither.ledger.acknowledge()
    assert len(ring.leftovers) == 1
    ring.write(account.pv, put.value)
    account.answered(put, "", ring.now)
    ring.run(20)
    assert (ring.left.any(), ring.leftovers) == (False, [])


def test_an_overwriting_feedback_that_is_slow_does_not_delay_taking_off():
    for delay in range(10):
        ring = BenchRing("overwriting", every=10, timing={"feedback_period": 1.0})
        ring.dither.enable()
        ring.run(40 + delay)
        ring.dither.disable()
        ring.run(2)
        assert not ring.left.any()


UNFIT = {
    "finer": lambda ring, pv: ring.dither.ledger.set_supply(pv, Supply(storage="integer")),
    "masked": lambda ring, pv: ring.corrector_enabled.put(3, False),
    "INVALID": lambda ring, pv: ring.write(pv, ring.values[pv], valid=False),
    "write-protected": lambda ring, pv: ring.dither.ledger.set_supply(pv, Supply(writable=False)),
    "near its limit": lambda ring, pv: ring.dither.ledger.set_supply("SP3", Supply(-5, 0.27)),
    "not connected": lambda ring, pv: ring.post(pv, None),
}


@each_wiring
@pytest.mark.parametrize("reason", UNFIT)
def test_an_unfit_corrector_is_skipped_and_named(wiring, reason):
    ring = BenchRing(wiring, pattern="Shaped")
    UNFIT[reason](ring, written(wiring, 3))
    ring.dither.enable()
    ring.run(20)
    assert {pv for pv, _ in ring.puts} == {written(wiring, j) for j in range(3)}
    assert reason in ring.dither.ledger.correctors[3].unfit


@each_wiring
def test_a_corrector_that_is_masked_while_dithered_gets_its_offset_off(wiring):
    ring = dithering(wiring, pattern="Shaped")
    ring.corrector_enabled[3] = False
    ring.run(5)
    assert ring.state is DitherState.RUNNING
    assert ring.left[3] == 0


def test_a_dry_run_steps_and_writes_nothing():
    ring = BenchRing("accumulating", dry_run=True)
    ring.dither.enable()
    ring.run(10)
    assert (ring.state, ring.puts) == (DitherState.DRY_RUN, [])
    assert ring.dither.steps > 5


@pytest.mark.parametrize("hold", ["paused", "at_target"])
def test_holds_take_dither_off_and_let_it_return(hold):
    ring = dithering("offset")
    setattr(ring.dither, hold, True)
    ring.run(1)
    assert (ring.left.any(), ring.dither.enabled) == (False, True)
    setattr(ring.dither, hold, False)
    ring.run(2)
    assert ring.left.any()


@each_wiring
@pytest.mark.parametrize("pattern", list(PatternName))
def test_the_orbit_that_dither_adds_stays_within_the_budget_and_near_it(wiring, pattern):
    budget = 0.005
    ring = BenchRing(wiring, gain=1.0, pattern=pattern)
    ring.settings.amplitude, ring.settings.budget = 1.0, budget
    ring.dither.enable()
    added = []
    for _ in range(4):
        orbits = [ring.run(1) or ring.orbit for _ in range(310)]
        added.append(math.sqrt(np.mean(np.square(orbits)) - 1.5e-6))
        ring.dither.sizing.measured(added[-1])
    assert max(added) <= 1.03 * budget
    assert added[-1] >= 0.75 * budget


@pytest.mark.parametrize("storage", ["float", "integer"])
def test_a_coarse_pv_is_never_rounded_beyond_the_offset(storage):
    supply, rng = Supply(storage=storage), np.random.default_rng(0)
    for base, offset in zip(rng.normal(0, 1000, 500), rng.normal(0, 5, 500), strict=True):
        base = supply.stored(base)
        value = supply.toward(base, offset)
        assert supply.stored(value) == value
        assert abs(offset) - 1 < abs(value - base) <= abs(offset)
