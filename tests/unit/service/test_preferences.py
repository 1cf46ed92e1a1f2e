import json

from liveorm.pvs import ALL_PVS
from liveorm.service.preferences import FIELD_OF_PV, from_saved, to_saved
from tests.support.bench_ring import LIMIT, dither_config


def saved(config, **changes):
    preferences = from_saved({}, config).model_copy(update=changes)
    return json.loads(json.dumps(to_saved(preferences, config)))


def test_every_writable_pv_but_buttons_and_enable_is_a_setting():
    settings = {name for name, pv in ALL_PVS.items() if pv.writable and "Go" not in pv.states}
    assert settings - {"DITHER:ENABLE"} == set(FIELD_OF_PV)


def test_the_operator_has_the_last_word_unless_the_configuration_is_edited():
    before = dither_config("offset", target=2.0, orbit_budget=0.1)
    state = saved(before, target=1.0, budget=0.3)
    after = from_saved(state, dither_config("offset", target=5.0, orbit_budget=0.1))
    assert (after.target, after.budget, after.amplitude) == (5.0, 0.3, LIMIT / 2)


def test_a_saved_amplitude_bows_to_a_lower_limit():
    state = saved(dither_config("offset"), amplitude=LIMIT)
    lowered = dither_config("offset", correctors={"max_dither": LIMIT / 4})
    assert from_saved(state, lowered).amplitude == LIMIT / 4
