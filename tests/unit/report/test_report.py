import csv
import shutil
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest

from liveorm.devices import Devices
from liveorm.errors import InputError
from liveorm.estimation.methods import make_estimator
from liveorm.files.formats import read_matrix, write_matrix
from liveorm.files.matrix import History, Matrix
from liveorm.files.snapshots import Snapshots
from liveorm.files.state import StateFolder
from liveorm.report.findings import gather


class Page(HTMLParser):
    def __init__(self, path="report.html"):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(Path(path).read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_page_is_whole_and_names_stay_text(liveorm, site):
    running = StateFolder(site / "state")
    running.lock()
    try:
        printed = liveorm("report", site / "ring.toml", "--csv", "gains.csv", "--title", "<b>&")
    finally:
        running.unlock()
    assert printed.startswith("COR4: reversed")

    page = Page()
    assert "Good." in page.text and "3 suspects" in page.text
    assert "<script>alert(1)</script>" in page.text and "<b>&" in page.text
    assert not {"script", "b", "link"} & set(page.tags)
    assert [link[:22] for link in page.links] == ["data:image/png;base64,"] * 4

    with Path("gains.csv").open(encoding="utf-8-sig", newline="") as stream:
        rows = list(csv.DictReader(stream))
    assert [row["name"] for row in rows[2:7]] == ["'=1+1", "'@A", "'+B", "'-C", "W"]
    assert rows[14]["fault"] == "reversed"
    assert float(rows[14]["gain"]) == pytest.approx(-1, abs=0.1)


def test_each_source_brings_its_own_past(site, tmp_path):
    snapshots = Snapshots(site / "state" / "snapshots").paths()
    for source in (site / "state", site / "state" / "state.npz"):
        assert gather(source).history.samples.round(-2).tolist() == [2000, 4000, 6000, 8000]
    assert gather(snapshots[1]).history.samples.round(-2).tolist() == [2000, 4000]
    alone = Path(shutil.copy(snapshots[1], tmp_path / "copy.npz"))
    assert gather(alone).history is None
    assert len(gather(alone, snapshots=snapshots[0].parent).moments) == 2


def test_damaged_and_foreign_snapshots_are_left_out_with_a_note(site, tmp_path):
    state = Path(shutil.copytree(site / "state", tmp_path / "state"))
    snapshots = Snapshots(state / "snapshots")
    snapshots.paths()[0].write_bytes(b"torn")
    snapshots.save(make_estimator(np.eye(3)).estimate(), Devices(3), Devices(3), 1e9, True)
    findings = gather(state)
    assert len(findings.moments) == 3
    assert ["other devices" in note for note in findings.notes] == [True, False]


def test_a_replay_result_in_mixed_units_shows_its_convergence(liveorm, site):
    matrix = read_matrix(site / "state")
    history = History(*np.outer([1e9, 1000, 1, 0.1], [0.0, 1, 2]))
    units = Devices(10, units=("mrad",) * 9 + ("$Hz$",))
    write_matrix(Path("replayed.npz"), replace(matrix, history=history, correctors=units))
    liveorm("report", "replayed.npz")
    page = Page()
    assert len(page.links) == 3 and "no earlier snapshots" in page.text


def test_an_estimate_without_data_or_reference_says_so(liveorm):
    estimate = make_estimator(np.zeros((1, 2))).estimate()
    write_matrix(Path("new.npz"), Matrix.of_estimate(estimate, Devices(1), Devices(2), None))
    liveorm("report", "new.npz")
    assert "Learning." in Page().text and "Gains need a reference" in Page().text


def test_any_matrix_can_be_compared_with_a_reference(liveorm, site):
    np.save("measured.npy", np.load(site / "model.npy") * np.where(np.arange(10) == 2, 0.8, 1))
    with pytest.raises(InputError, match="--reference"):
        liveorm("report", "measured.npy")
    printed = liveorm("report", "measured.npy", "--reference", site / "model.npy")
    assert printed.count("corrector 2: off scale (gain 0.800") == 1
    assert "Unverified." in Page().text


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["m.csv", "--out", "state.npz"], "ends in .html"),
        (["m.csv", "--csv", "m.csv"], "would be lost"),
        (["."], "without a saved state"),
    ],
)
def test_what_cannot_be_done_is_refused(liveorm, arguments, cause):
    with pytest.raises(InputError, match=cause):
        liveorm("report", *arguments)
    assert not list(Path().iterdir())
