"""How soon dither brings the error down tenfold, live: 10 × 10 at 20 Hz, over Channel Access.

Both IOCs run as processes on loopback. The orbit that the dither adds is 100 times the orbit noise,
and 100 times the readout noise as well. The error is that of `BHAT` against the simulator's matrix.
"""

import math
import statistics
import time

from liveorm.arrays import rms
from liveorm_sim.demo.stage import staged
from liveorm_sim.optics import fodo
from tests.support.client import Client
from tests.support.waiting import wait_until

AMPLITUDE = 0.02  # mrad
NOISE = AMPLITUDE * rms(fodo().model) / 100
SECONDS = 15.0
SEEDS = range(3)


def converge(seed: int, dither: bool) -> tuple[float, float, float]:
    """Seconds until the error is down tenfold, and after `SECONDS` its fall and the samples."""
    options = ["--seed", seed, "--orbit-noise", NOISE, "--readout-noise", NOISE, "--rate", 20]
    with staged() as stage, Client(*stage.ports) as pvs:
        stage.start_ring([str(option) for option in options])
        wait_until(stage.config.exists)
        stage.start_ioc()
        wait_until(lambda: pvs.get("ORM:STATE") == "Running" and pvs.get("ORM:SAMPLES") > 0)
        truth = pvs.get("SIM:BTRUE")
        first, samples = rms(pvs.get("ORM:BHAT") - truth), pvs.get("ORM:SAMPLES")
        pvs.put("ORM:DITHER:AMPLITUDE", AMPLITUDE)
        start, reached = time.monotonic(), math.inf
        pvs.put("ORM:DITHER:ENABLE", dither)
        while (elapsed := time.monotonic() - start) < SECONDS:
            fall = first / rms(pvs.get("ORM:BHAT") - truth)
            # The time counts only if the error stays down.
            reached = min(reached, elapsed) if fall >= 10 else math.inf
            time.sleep(0.1)
        return reached, fall, pvs.get("ORM:SAMPLES") - samples


def main() -> None:
    """Print the table."""
    times, falls, samples = zip(*(converge(seed, dither=True) for seed in SEEDS), strict=True)
    baseline = converge(SEEDS[0], dither=False)

    def spread(values: tuple[float, ...], digits: int) -> str:
        low, middle, high = (f"{pick(values):.{digits}f}" for pick in (min, statistics.median, max))
        return f"{middle} ({low} to {high})"

    print(f"| Live, 10 × 10 at 20 Hz | Median of {len(SEEDS)} (range) | Without dither | Target |")
    print("|---|---|---|---|")
    passive = "not reached" if math.isinf(baseline[0]) else f"{baseline[0]:.1f}"
    print(f"| Seconds until the error is down tenfold | {spread(times, 1)} | {passive} | ≤ 15 |")
    print(f"| Fall of the error in 15 s | {spread(falls, 1)} | {baseline[1]:.1f} | ≥ 10 |")
    print(f"| Samples used in 15 s, of 300 | {spread(samples, 0)} | {baseline[2]:.0f} | |")


if __name__ == "__main__":
    main()
