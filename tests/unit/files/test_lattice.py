import numpy as np
import pytest
from numpy.testing import assert_allclose

from liveorm.devices import Devices
from liveorm.errors import InputError
from liveorm.files.formats import Elements, read_matrix
from liveorm.files.reference import load_reference

pytestmark = pytest.mark.filterwarnings("ignore")  # accelerator-toolbox warns freely.

CELLS = 8


def fodo(strength=1.2, periodicity=1, cavity=False):
    import at

    def cell():
        bend = [at.Drift("D", 0.5), at.Dipole("B", 1.5, np.pi / CELLS), at.Drift("D", 0.5)]
        return [
            at.Quadrupole("QF", 0.3, strength),
            at.Monitor("BPM"),
            at.Corrector("COR", 0.2, [0, 0]),
            *bend,
            at.Quadrupole("QD", 0.3, -1.3),
            *bend,
        ]

    elements = [element for _ in range(CELLS // periodicity) for element in cell()]
    if periodicity == 1:
        elements.insert(4, at.Corrector("VCM", 0, [0, 0]))
    ring = at.Lattice(elements, energy=1e9, periodicity=periodicity)
    ring.append(at.RFCavity("RF", 0, 1e6, 1e8, 80 // periodicity, 1e9, PassMethod="IdentityPass"))
    ring.set_rf_frequency()
    return ring.enable_6d(at.RFCavity, copy=True) if cavity else ring


def by_kicking(ring):
    import at

    def orbit():
        return ring.find_orbit(refpts=at.Monitor)[1][:, [0, 2]].T.ravel()

    columns, closed = [], orbit()
    for plane in (0, 1):
        for magnet in ring.select(at.Corrector):
            if plane == 1 or magnet.FamName != "VCM":
                magnet.KickAngle[plane] = 1e-6
                columns.append((orbit() - closed) / 1e-6)
                magnet.KickAngle[plane] = 0
    return np.array(columns).T


@pytest.mark.parametrize(("suffix", "cavity"), [(".mat", False), (".json", True), (".m", True)])
def test_it_agrees_with_kicking_each_corrector(tmp_path, suffix, cavity):
    ring = fodo(cavity=cavity)
    ring.save(str(tmp_path / f"ring{suffix}"))
    matrix = read_matrix(tmp_path / f"ring{suffix}")
    assert_allclose(matrix.response, by_kicking(ring), atol=2e-3)
    assert matrix.unit == "m/rad"
    assert matrix.correctors.names[CELLS - 1 : CELLS + 2] == ("COR_8", "COR_1", "VCM")
    assert ("RF frequency" in matrix.notes[0]) == cavity


def test_one_period_stands_for_the_whole_ring(tmp_path):
    fodo(periodicity=4).save(str(tmp_path / "cell.json"))
    fodo().save(str(tmp_path / "ring.json"))
    whole = read_matrix(tmp_path / "ring.json", elements=Elements(correctors=["C*"]))
    assert_allclose(read_matrix(tmp_path / "cell.json").response, whole.response, atol=1e-6)


def test_as_a_reference_with_rf(tmp_path):
    import at

    (ring := fodo()).save(str(tmp_path / "ring.json"))
    bpms = Devices(CELLS, units=("um",) * CELLS, planes=("x",) * CELLS)
    correctors = Devices(CELLS + 1, units=("mrad",) * CELLS + ("Hz",))
    response, _ = load_reference(tmp_path / "ring.json", bpms, correctors)
    assert_allclose(response[:, :-1], 1e3 * by_kicking(ring)[:CELLS, :CELLS], atol=2)
    dispersion = ring.get_optics(refpts=at.Monitor)[2].dispersion[:, 0]
    assert_allclose(response[:, -1], 1e6 * dispersion / ring.slip_factor / ring.rf_frequency, 1e-2)


def test_the_family_of_the_right_size_is_taken_and_named(tmp_path):
    fodo().save(str(tmp_path / "ring.json"))
    named = Devices(CELLS, names=tuple("abcdefgh"))
    _, notes = load_reference(tmp_path / "ring.json", named, named, plane="y")
    assert any("in the family COR" in note for note in notes)


def test_an_unstable_lattice_and_an_absent_family(tmp_path):
    fodo(strength=9).save(str(tmp_path / "ring.json"))
    with pytest.raises(InputError, match="no stable closed orbit"):
        read_matrix(tmp_path / "ring.json")
    with pytest.raises(InputError, match="no element matches PICKUP"):
        read_matrix(tmp_path / "ring.json", elements=Elements(bpms=["PICKUP"]))
