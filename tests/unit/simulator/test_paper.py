from functools import cache

import numpy as np
import pytest
from typer.testing import CliRunner

from liveorm.estimation.theory import paper as theory
from liveorm_sim.cli import app
from liveorm_sim.paper import figures, plots
from liveorm_sim.paper.experiment import Case, run_case


@cache
def courses(case):
    return [run_case(case, seed) for seed in range(3)]


def test_medians_are_within_a_fifth_of_the_paper():
    found = figures.figures(courses)
    assert len(found) == 8
    assert {each.name: each.median for each in found} == pytest.approx(
        {each.name: each.paper for each in found}, rel=0.2
    )


@pytest.mark.parametrize("case", [figures.PASSIVE, figures.DITHER_20])
def test_theory_follows_the_simulation(case):
    ratios = []
    for seed, course in enumerate(courses(case)):
        ring = case.ring(seed)
        start = ring.model - ring.response
        expected = theory.expected_discrepancy(case.excitation(ring), start, 0.1, course.steps)
        ratios.append(course.discrepancy / expected)
    assert np.median(ratios, axis=0) == pytest.approx(1, rel=0.25)


def test_fewer_bpms_leave_an_error_and_fewer_correctors_an_orbit():
    few_bpms = run_case(Case(noise=3.0, bpms=9, steps=20_000), seed=0)
    few_correctors = run_case(Case(noise=3.0, correctors=9, steps=20_000), seed=0)
    assert few_bpms.spread[-1] == pytest.approx(1, abs=1e-3)  # one mode keeps its P of 1
    assert few_correctors.spread[-1] < 1e-3
    assert few_bpms.mean_orbit() == pytest.approx(3, rel=0.1)
    assert few_correctors.mean_orbit() > 15
    assert np.median(few_correctors.correctable) == pytest.approx(3, rel=0.15)


def test_dither_adds_orbit_only_while_it_is_on():
    course = run_case(plots.WINDOW, seed=0)
    on = (course.steps > 20_000) & (course.steps <= 40_000)
    assert course.orbit[on] == pytest.approx(0.16, rel=0.1)
    assert course.orbit[~on] == pytest.approx(0.10, rel=0.15)


def test_command_prints_the_table_and_draws_every_plot(tmp_path, monkeypatch):
    def short(case, seed):
        return run_case(Case(**vars(case) | {"steps": 2000}), seed)

    monkeypatch.setattr("liveorm_sim.paper.reproduce.run_case", cache(short))
    monkeypatch.setattr(plots, "NOISE_SCAN", plots.NOISE_SCAN[2:4])
    monkeypatch.setattr(plots, "DITHER_SCAN", plots.DITHER_SCAN[4:6])
    result = CliRunner().invoke(app, ["paper", "--out", str(tmp_path), "--seeds", "1", "--long"])
    assert result.exit_code == 0, result.exception
    assert (tmp_path / "table.md").read_text() in result.output
    assert "0.168" in result.output
    assert "12 of 12" not in result.output  # runs this short must show as misses
    assert len(list(tmp_path.glob("paper-*.png"))) == 5
