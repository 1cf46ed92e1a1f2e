"""CPU time a sample of both estimators, on one thread: `python -m benchmarks.estimators`.

An estimator's time covers a whole run from its start, and the solve at the end. Its baselines
are timed between the parts of that run, so that a busy machine slows them alike.
"""

import argparse
import os
from time import process_time

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np

from liveorm.arrays import rms
from liveorm.estimation.estimate import Settings
from liveorm.estimation.methods import make_estimator
from liveorm.estimation.pairs import Pairs

CHUNK = 4096


def dithered_pairs(truth, rng):
    """With all correctors dithered, a part of their motion from a feedback, and readout noise."""
    n, m = truth.shape
    offsets = np.where(rng.random((CHUNK + 1, m)) < 0.5, -1.0, 1.0) / np.sqrt(m)
    dither = np.diff(offsets, axis=0)
    correctors = dither + rng.uniform(-0.5, 0.5, dither.shape) / np.sqrt(m)
    orbit = correctors @ truth.T + np.diff(rng.uniform(-1, 1, (CHUNK + 1, n)), axis=0)
    return Pairs(correctors, orbit, dither, dither=offsets[1:])


def timed(work, *arguments):
    start = process_time()
    work(*arguments)
    return process_time() - start


def papers_loop(response, pairs, count):
    """The two updates in the order of the paper's own code."""
    p = np.eye(response.shape[1])
    for u, dx in zip(pairs.corrector_change[:count], pairs.orbit_change, strict=False):
        up = u @ p
        scale = 1 / (1 + up @ u)
        p = p - np.outer(up, up) * scale
        response = response + np.outer(dx - response @ u, up) * scale


def loop_in_place(response, pairs, count):
    """The same with the fewest passes over the matrices."""
    response, p = response.copy(), np.eye(response.shape[1])
    for u, dx in zip(pairs.corrector_change[:count], pairs.orbit_change, strict=False):
        pu = p @ u
        gain = pu / (1 + u @ pu)
        response += np.outer(dx - response @ u, gain)
        p -= np.outer(gain, pu)


def bare_products(pairs):
    """The two BLAS calls that `paper` makes for each block, and nothing else."""
    for start in range(0, CHUNK, 1024):
        u, dx = (
            part[start : start + 1024] for part in (pairs.corrector_change, pairs.orbit_change)
        )
        u.T @ u
        dx.T @ u


def padasip_time(response, pairs):
    """A sample, with one filter a BPM: a few filters are timed, and that is scaled up."""
    try:
        from padasip.filters import FilterRLS
    except ImportError:
        return None
    filters = [FilterRLS(len(row), mu=1.0, eps=1.0, w=row.copy()) for row in response[:4]]

    def adapt():
        for u, dx in zip(pairs.corrector_change[:10], pairs.orbit_change, strict=False):
            for one, reading in zip(filters, dx, strict=False):
                one.adapt(reading, u)

    return timed(adapt) / 10 * len(response) / len(filters)


def measure(n, m, samples):
    """Seconds a sample, by name."""
    rng = np.random.default_rng(0)
    truth = rng.standard_normal((n, m))
    model = truth + 0.05 * rng.standard_normal((n, m))
    methods = {"paper": "paper", "auto": "auto", "dead": "auto"}
    estimators = {name: make_estimator(model, Settings(method)) for name, method in methods.items()}
    times, loops, tuned, products = dict.fromkeys(estimators, 0.0), [], [], []
    square, product = rng.standard_normal((2, 1000, 1000))
    dead, chunks, bare = slice(None, None, 20), -(-samples // CHUNK), 0.0
    for chunk in range(chunks):
        pairs = dithered_pairs(truth, rng)
        if chunk % max(chunks // 7, 1) == 0:
            loops.append(timed(papers_loop, model, pairs, 200) / 200)
            tuned.append(timed(loop_in_place, model, pairs, 200) / 200)
            products.append(timed(np.matmul, square, square.copy(), product) / 1000**3)
        bare += timed(bare_products, pairs)
        for name, estimator in estimators.items():
            if name == "dead":
                pairs.orbit_change[:, dead] = np.nan
            times[name] += timed(estimator.update, pairs)
    for name, estimator in estimators.items():
        times[name] = (times[name] + timed(estimator.estimate)) / (chunks * CHUNK)
        error = np.delete(estimator.estimate().response - truth, dead, axis=0)
        assert rms(error) < 0.05, f"{name} learned nothing"
    return times | {
        "loop": np.median(loops),
        "tuned": np.median(tuned),
        # Σ Δx uᵀ, and half of the symmetric Σ u uᵀ.
        "products": np.median(products) * (n * m + m * (m + 1) / 2),
        "bare": bare / (chunks * CHUNK),
        "padasip": padasip_time(model, dithered_pairs(truth, rng)),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=300_000)
    samples = parser.parse_args().samples
    print("| Estimator | µs a sample | Baseline, µs | Ratio | Target |\n|---|---|---|---|---|")
    for n, m in ((173, 172), (500, 500)):
        times = measure(n, m, samples)
        for name, label, baseline, what, target in (
            ("paper", "`paper`", "loop", "the paper's loop", "≥ 30 times faster"),
            ("paper", "`paper`", "tuned", "that loop, in place", ""),
            ("paper", "`paper`", "padasip", "padasip", ""),
            (
                "paper",
                "`paper`",
                "products",
                "its products at the DGEMM rate",
                "≤ 1.3 times as long",
            ),
            ("paper", "`paper`", "bare", "those products alone, in BLAS", ""),
            ("auto", "`auto` with dither", "loop", "the paper's loop", "≥ 8 times faster"),
            ("dead", "`auto`, 5 % of BPMs dead", "auto", "with none dead", "≤ 2 times as long"),
        ):
            own, other = times[name], times[baseline]
            if other is None:
                cells = f"{what} is not installed | "
            elif baseline in ("loop", "tuned", "padasip"):
                cells = f"{other * 1e6:,.0f}, {what} | {other / own:,.1f} times faster"
            else:
                cells = f"{other * 1e6:.2f}, {what} | {own / other:.2f} times as long"
            print(f"| {label}, {n} × {m} | {own * 1e6:.2f} | {cells} | {target} |", flush=True)


if __name__ == "__main__":
    main()
