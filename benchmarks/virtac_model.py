"""virtac's vertical matrix in mm/A, from accelerator-toolbox alone. Runs in virtac's environment.

python virtac_model.py OUT.npy BPM_PV... -- CORRECTOR_PV...
"""

import sys

import atip
import numpy as np
import pytac

STEP = 0.001  # A: a tenth of the dither, so that this is the linear matrix


def response(bpm_pvs: list[str], corrector_pvs: list[str]) -> np.ndarray:
    """(n, m) by central differences of the 6-D closed orbit, with radiation, as virtac has it."""
    devices = pytac.load_csv.load("I04", symmetry=24)
    ring = atip.utils.load_at_lattice("I04", periodicity=1, energy=devices.get_value("energy"))
    ring.radiation_on()
    bpms = {each.get_pv_name("y", pytac.RB): each for each in devices.get_elements("BPM")}
    magnets = {each.get_pv_name("y_kick", pytac.SP): each for each in devices.get_elements("VSTR")}
    places = [bpms[pv].index - 1 for pv in bpm_pvs]

    def orbit(pv: str, current: float) -> np.ndarray:
        kicked = ring.replace(place := magnets[pv].index - 1)
        element, kick = kicked[place], magnets[pv].get_unitconv("y_kick").eng_to_phys(current)
        if type(element).__name__ == "Sextupole":  # the corrector is a winding on it
            element.PolynomA[0] += kick / element.Length
        else:
            element.KickAngle[1] += kick
        return 1e3 * kicked.find_orbit6(places)[1][:, 2]

    return np.transpose([(orbit(pv, STEP) - orbit(pv, -STEP)) / (2 * STEP) for pv in corrector_pvs])


if __name__ == "__main__":
    split = sys.argv.index("--")
    np.save(sys.argv[1], response(sys.argv[2:split], sys.argv[split + 1 :]))
