import warnings

import numpy as np
import pytest

from liveorm.arrays import rms
from liveorm.errors import InputError
from liveorm_sim.optics import UnstableOptics, fodo, from_lattice, from_matrix, paper_ring, soleil
from liveorm_sim.optics.choice import choose, thinned
from liveorm_sim.optics.fodo_ring import DIPOLE, DRIFT, matched_lattice

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    import at


def toolbox_fodo(cells, errors, thickness=0.0):
    """The same ring from accelerator-toolbox's own elements."""
    matched = matched_lattice(cells)
    elements = []
    for cell in (1 + errors).reshape(-1, 2) * (matched.focusing, matched.defocusing):
        elements += [at.Monitor("BPM"), at.Corrector("COR", 0, [0, 0])]
        for strength in cell:
            elements += [
                at.Quadrupole("Q", thickness, strength / thickness)
                if thickness
                else at.ThinMultipole("Q", [0, 0], [0, strength]),
                at.Drift("D", DRIFT),
                at.Dipole("B", DIPOLE, np.pi / cells, PassMethod="BendLinearPass"),
                at.Drift("D", DRIFT),
            ]
    return at.Lattice(elements, energy=1e9, periodicity=1)


def tracked_response(ring, axis, columns=slice(None), bpms="BPM", correctors="COR"):
    """By kicking each corrector and searching for the closed orbit."""
    kick, found = 1e-6, []
    for index in ring.get_uint32_index(correctors)[columns]:
        original, orbits = ring[index], []
        for sign in (1, -1):
            ring[index] = original.deepcopy()
            ring[index].KickAngle = sign * kick * np.eye(2)[axis]
            orbits.append(ring.find_orbit(bpms)[1][:, 2 * axis])
        ring[index] = original
        found.append((orbits[0] - orbits[1]) / (2 * kick))
    return np.transpose(found)


@pytest.mark.parametrize("cells", [10, 7])
@pytest.mark.parametrize("plane", "xy")
def test_fodo_matrix_agrees_with_accelerator_toolbox(cells, plane):
    optics = fodo(cells, plane).with_errors(0.02, seed=3)
    tracked = tracked_response(toolbox_fodo(cells, optics.quadrupole_errors), "xy".index(plane))
    assert rms(optics.response - tracked) < 1e-6 * rms(tracked)
    assert rms(optics.model - tracked) > 1e-2 * rms(tracked)


def test_fodo_ring_has_the_tunes_of_the_paper():
    twiss = toolbox_fodo(10, np.zeros(20)).get_optics(refpts=at.All)[2]
    assert twiss.mu[-1] / (2 * np.pi) == pytest.approx([2.28, 2.38], abs=1e-6)


@pytest.mark.parametrize("cells", [1, 2, 3, 4, 5, 50, 500])
def test_any_number_of_cells_gives_a_ring_in_both_planes(cells):
    both = fodo(cells, "xy")
    assert 0.1 < rms(both.model) < 10
    assert np.array_equal(both.model[cells:, cells:], fodo(cells, "y").model)
    assert not both.model[:cells, cells:].any()
    assert both.bpms.planes == ("x",) * cells + ("y",) * cells


def test_errors_are_seeded_and_scaled_to_the_start_of_the_paper():
    first, again, other = paper_ring(1), paper_ring(1), paper_ring(2)
    assert np.array_equal(first.response, again.response)
    assert rms(first.response - other.response) > 0.1
    assert rms(other.response - other.model) == pytest.approx(0.3, rel=1e-3)


def test_unstable_quadrupoles_are_refused():
    with pytest.raises(UnstableOptics, match="unstable in x"):
        fodo().with_quadrupoles(np.full(20, 2.0))


def test_soleil_agrees_with_tracking_at_fixed_rf_frequency():
    from importlib.resources import files

    optics = soleil("xy")
    assert optics.model.shape == (244, 244)
    ring = at.load_lattice(str(files("machine_data") / "soleil.m"))
    for axis in (0, 1):
        block = slice(122 * axis, 122 * (axis + 1))
        tracked = tracked_response(ring, axis, slice(0, None, 50))
        assert rms(optics.model[block, block][:, ::50] - tracked) < 0.01 * rms(tracked)
    assert 0.005 < rms(optics.with_errors(0.001).response - optics.model) / rms(optics.model) < 0.1


def test_lattice_file_gives_its_matrix_and_names_what_it_lacks(tmp_path):
    ring, path = toolbox_fodo(10, np.zeros(20), thickness=0.2), tmp_path / "ring.json"
    ring.save(str(path))
    assert from_lattice(path, "y").model == pytest.approx(tracked_response(ring, 1), abs=1e-4)
    with pytest.raises(InputError, match="no BPMs named 'PICKUP'"):
        from_lattice(path, "y", bpms="PICKUP")
    path.write_text("nonsense")
    with pytest.raises(InputError, match="cannot read"):
        from_lattice(path)


def test_matrix_files_give_the_truth_and_the_model(tmp_path):
    true = np.arange(12.0).reshape(4, 3)
    np.save(tmp_path / "true.npy", true)
    np.savetxt(tmp_path / "model.txt", 2 * true)
    optics = choose(None, None, tmp_path / "true.npy", tmp_path / "model.txt", None, None, None)
    assert np.array_equal(optics.response, true)
    assert np.array_equal(optics.model, 2 * true)
    with pytest.raises(InputError, match="no quadrupoles"):
        optics.with_quadrupoles(np.zeros(1))


@pytest.mark.parametrize("model", [np.ones((3, 2)), np.full((2, 3), np.nan)])
def test_unfit_matrices_are_refused(model):
    with pytest.raises(InputError):
        from_matrix(np.ones((2, 3)), model)


def test_a_thinned_ring_keeps_its_quadrupoles():
    thin = thinned(fodo(), 5, None).with_errors(0.01)
    assert np.array_equal(thin.response, fodo().with_errors(0.01).response[::2])
    assert thin.bpms.names[1] == "BPM2"
