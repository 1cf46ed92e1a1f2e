"""The report as one HTML page that needs no other file and runs no script."""

import base64
from datetime import UTC, datetime
from importlib.metadata import version

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from liveorm.arrays import rms
from liveorm.estimation.estimate import Dynamics, Trust
from liveorm.report import plots
from liveorm.report.figures import render
from liveorm.report.findings import Findings
from liveorm.report.table import device_rows

_MEANING = {
    Trust.GOOD: "Dither has identified this matrix, and every check passes.",
    Trust.UNVERIFIED: "Nothing proves this matrix. Confirm it with dither before you act on it.",
    Trust.LEARNING: "There are too few data to have improved on the reference.",
    Trust.SUSPECT: "A check failed. Do not take this matrix to LOCO or to the feedback.",
}


def report_page(findings: Findings, title: str = "Orbit response matrix") -> str:
    """The whole page."""
    estimate, diagnosis, history = findings.estimate, findings.diagnosis, findings.history
    unit = findings.matrix.unit or ""
    unit = "mixed units" if "," in unit else unit
    fitted = diagnosis.bpm_measured.any() or diagnosis.corrector_measured.any()
    date = findings.matrix.date
    environment = Environment(
        loader=PackageLoader("liveorm.report", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template("page.html").render(
        title=title,
        date=None if date is None else f"{datetime.fromtimestamp(date, UTC):%Y-%m-%d %H:%M:%S} UTC",
        findings=findings,
        estimate=estimate,
        meaning=_MEANING[estimate.trust],
        facts=_facts(findings, unit, bool(fitted)),
        suspects=diagnosis.suspects,
        devices=device_rows(findings),
        heat_maps=_inline(plots.heat_maps(estimate, findings.matrix)),
        gains=_inline(plots.gains(diagnosis)) if fitted else None,
        convergence=_inline(plots.convergence(history, unit)) if history else None,
        drift=_inline(plots.drift(findings.moments, unit)) if len(findings.moments) > 1 else None,
        version=version("liveorm"),
    )


def _facts(findings: Findings, unit: str, fitted: bool) -> list[tuple[str, str, str]]:
    """The headline figures: a name, a value and a remark for each."""
    estimate = findings.estimate
    size = rms(estimate.response)

    def relative(name: str, value: float) -> tuple[str, str, str]:
        return name, f"{100 * value / size:.3g} %" if size else "–", f"{value:.3g} {unit} rms"

    n, m = estimate.response.shape
    facts = [("BPMs × correctors", f"{n} × {m}", f"{size:.3g} {unit} rms")]
    if findings.matrix.samples is not None:
        facts.append(
            ("Samples", f"{estimate.samples:,}", f"{estimate.dithered_samples:,} dithered")
        )
    if estimate.sigma.any():
        facts.append(relative("Error bar", estimate.sigma_rms))
    if estimate.reference.any():
        facts.append(relative("From the reference", estimate.discrepancy))
    if fitted:
        change = f"{100 * findings.diagnosis.optics_change:.3g} %"
        facts.append(("Change of optics", change, "beyond gains and noise"))
    if estimate.rejected:
        facts.append(("Rejected", f"{estimate.rejected:,}", "spikes and transients"))
    if estimate.changes:
        facts.append(("Changes", f"{estimate.changes:,}", "seen while learning"))
    if (lag := estimate.dynamics) != Dynamics():
        times = f"time constants {lag.supply_time:.2g} and {lag.damping_time:.2g}"
        facts.append(("Delay, in samples", str(lag.delay), times))
    return facts


def _inline(figure: Figure) -> str:
    return "data:image/png;base64," + base64.b64encode(render(figure)).decode()
