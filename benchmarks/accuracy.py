"""How right the estimators are on simulated rings: `python -m benchmarks.accuracy`.

Exits with 1 if a target is missed. The ALS rows need that ring's matrix files, which are not part
of this project, and are skipped without them.
"""

import argparse
import os
import sys
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
from matplotlib.figure import Figure

from liveorm.arrays import rms
from liveorm.errors import InputError
from liveorm.estimation.estimate import Dynamics, Settings, Trust
from liveorm.states import PatternName
from liveorm_sim.feedback import Feedback
from liveorm_sim.noise import Noise
from liveorm_sim.optics import soleil
from liveorm_sim.optics.matrix_file import from_files
from tests.support.estimation import NOISE_ROWS, Trial, coverage

STEPS = 100_000
HOUR = 36_000
PAPER = Settings(method="paper")
LOOKS = np.unique(np.geomspace(300, STEPS, 30).astype(int))
ALS_FILES = "als_measured_GoldenBPMResp.mat", "als_model_GoldenBPMResp.mat"
DATA = Path(os.environ.get("LIVEORM_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))


def course(trial, looks, dither=True):
    """The error and the trust at each of these sample counts."""
    errors, trusts = [], []
    for samples in np.diff(looks, prepend=0):
        errors.append(trial.run(int(samples), dither).error)
        trusts.append(trial.estimate.trust)
    return np.array(errors), trusts


def verdicts(trials):
    return ", ".join(sorted({trial.estimate.trust for trial in trials}))


def spread(errors):
    return f"{np.median(errors):.3f} (worst {np.max(errors):.3f})"


def noise_rows(seeds, courses):
    """Also fills `courses` with the median error over time, by row, method and dither."""
    for dither in (True, False):
        for number, (name, ring) in enumerate(NOISE_ROWS.items()):
            papers = [course(Trial(*ring, seed=s, settings=PAPER), LOOKS, dither)[0] for s in seeds]
            trials = [Trial(*ring, seed=seed) for seed in seeds]
            errors, trusts = zip(*(course(trial, LOOKS, dither) for trial in trials), strict=True)
            courses[name, "paper", dither] = np.median(papers, axis=0)
            courses[name, "auto", dither] = np.median(errors, axis=0)
            last, within = np.array(errors)[:, -1], coverage([trial.scores for trial in trials])
            result = f"{spread(last)}; {within:.0%} within 1σ; {verdicts(trials)}"
            if dither:
                target = "≤ 0.08; 60 to 76 %; Good"
                met = last.max() <= 0.08 and 0.6 <= within <= 0.76 and verdicts(trials) == "Good"
            elif number < 2:
                target, met = "≤ 0.10", last.max() <= 0.1
            else:
                start = np.array([[rms(t.ring.model - t.ring.response)] for t in trials])
                worst = np.max(errors / start)
                result = f"{spread(last)}; at most {worst:.2f} × the reference; {verdicts(trials)}"
                target = "Never worse, never Good"
                met = worst <= 1 + 1e-9 and all(Trust.GOOD not in seen for seen in trusts)
            case = f"{name}, {'dither' if dither else 'passive'}"
            yield case, result, f"{courses[name, 'paper', dither][-1]:.3f}", target, met


def faulty_rows(seeds):
    def late(seed, settings):
        noise = Noise(orbit=0.01, readout=0.1)
        return Trial(noise, Feedback(0.3), seed=seed, dynamics=Dynamics(2), settings=settings)

    def spiky(seed, settings):
        noise = Noise(orbit=0.1, readout=0.1, spike_rate=0.002)
        trial = Trial(noise, Feedback(1.0), seed=seed, settings=settings)
        trial.ring.dead[0] = trial.ring.stuck[5] = True
        return trial

    for name, make, healthy in (
        ("Undeclared delay of 2, v 0.1, dither", late, slice(None)),
        ("0.2 % spikes, a dead and a stuck BPM, dither", spiky, np.r_[1:5, 6:10]),
    ):
        trials, papers = ([make(s, how).run(STEPS) for s in seeds] for how in (Settings(), PAPER))
        errors = [rms(trial.errors[healthy]) for trial in trials]
        within = coverage([trial.scores[healthy] for trial in trials])
        paper = np.median([rms(trial.errors[healthy]) for trial in papers])
        result = f"{spread(errors)}; {within:.0%} within 1σ; {verdicts(trials)}"
        yield name, result, f"{paper:.3f}", "≤ 0.08", max(errors) <= 0.08


def real_ring_rows(name, optics, seeds, targets):
    """An hour at 10 Hz, with dither that adds 0.2 µm to the orbit. Errors are relative."""
    size, noise = rms(optics.response), Noise(readout=2e-4, drift=1e-4, drift_colour=0.8)
    # The same prior of 10 %, as the paper states it.
    paper = Settings(method="paper", p0=(0.1 * rms(optics.model)) ** 2 / (2 * 2e-4**2))

    def trial(pattern, seed=seeds[0], settings=Settings()):  # noqa: B008 (frozen)
        made = Trial(noise, Feedback(0.3, 0.01), seed=seed, optics=optics, settings=settings)
        return made.dither(1.0, pattern or PatternName.SHAPED, 2e-4)

    hours = {}
    start = f"{name} ({rms(optics.model - optics.response) / size:.1%} off)"
    for pattern in (None, *PatternName):
        trials = [trial(pattern, seed).run(HOUR, bool(pattern)) for seed in seeds]
        hours[pattern] = error = np.median([one.error for one in trials]) / size
        within = coverage([one.scores for one in trials])
        baseline = trial(pattern, settings=paper).run(HOUR, bool(pattern)).error / size
        scored = targets and pattern is PatternName.SHAPED
        yield (
            f"{start}, {pattern.lower() if pattern else 'passive'}",
            f"{error:.2%}; {within:.0%} within 1σ; {verdicts(trials)}",
            f"{baseline:.1%}",
            "≤ 1.6 %" if scored else "",
            max(one.error for one in trials) / size <= 0.016 if scored else None,
        )

    slow, errors = trial(PatternName.ROUND_ROBIN), []
    while not errors or (errors[-1] > hours[PatternName.SHAPED] and len(errors) < 40):
        errors.append(slow.run(HOUR).error / size)
    needed = np.interp(hours[PatternName.SHAPED], errors[::-1], np.arange(len(errors), 0, -1))
    yield (
        f"{name}: round robin's samples over shaped's, for equal error",
        f"{needed:.1f}",
        "",
        "≥ 8" if targets else "",
        needed >= 8 if targets else None,
    )


def real_rings(data, seeds):
    files = [data / name for name in ALS_FILES]
    if all(file.exists() for file in files):
        yield from real_ring_rows("ALS", from_files(*files, plane="y"), seeds, targets=True)
    else:
        yield "ALS", f"Skipped: {' and '.join(ALS_FILES)} are not in {data}", "", "", None
    try:
        optics = soleil("y")
    except InputError as error:
        yield "SOLEIL", f"Skipped: {error}", "", "", None
    else:
        off = optics.with_discrepancy(0.064 * rms(optics.model), seed=1)
        yield from real_ring_rows("SOLEIL", off, seeds, targets=False)


def plot(courses, path):
    figure = Figure(figsize=(10, 3.3), layout="constrained")
    panels = figure.subplots(1, len(NOISE_ROWS), sharey=True)
    for panel, name in zip(panels, NOISE_ROWS, strict=True):
        panel.axhline(0.3, color="0.6", linewidth=1, label="reference")
        for method, colour in (("paper", "#D55E00"), ("auto", "#0072B2")):
            for dither, style in ((False, "--"), (True, "-")):
                label = f"{method}, {'dither' if dither else 'passive'}"
                panel.loglog(LOOKS, courses[name, method, dither], style, color=colour, label=label)
        panel.set_title(name, fontsize=10)
        panel.set_xlabel("Samples")
        panel.spines[["top", "right"]].set_visible(False)
    panels[0].set_ylabel("rms error (m/rad)")
    figure.legend(
        *panel.get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False
    )
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=8, help="on the paper's ring")
    parser.add_argument("--data", type=Path, default=DATA, help="the folder with the ALS files")
    parser.add_argument("--plot", type=Path, help="draw the error over time into this file")
    parser.add_argument("--only", choices=("noise", "faults", "rings"))
    arguments = parser.parse_args()
    if arguments.seeds < 1:
        parser.error("expected at least one seed")
    seeds, courses, missed = range(arguments.seeds), {}, False
    parts = {
        "noise": noise_rows(seeds, courses),
        "faults": faulty_rows(seeds),
        "rings": real_rings(arguments.data, seeds[:3]),
    }
    print("| Case | `auto` | `paper` | Target | Met |\n|---|---|---|---|---|")
    for name, rows in parts.items():
        for *cells, met in rows if arguments.only in (None, name) else ():
            print(
                "|",
                " | ".join((*cells, "" if met is None else "yes" if met else "NO")),
                "|",
                flush=True,
            )
            missed |= met is not None and not met
    if arguments.plot and courses:
        plot(courses, arguments.plot)
    sys.exit(int(missed))


if __name__ == "__main__":
    main()
