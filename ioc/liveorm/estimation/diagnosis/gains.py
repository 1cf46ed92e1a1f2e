"""Fits estimate[i, j] = bpm_gain[i] · reference[i, j] · corrector_gain[j], plane by plane."""

from dataclasses import dataclass

import numpy as np

from liveorm.arrays import Bools, Floats, Ints
from liveorm.estimation.estimate import Estimate
from liveorm.estimation.planes import Plane, scales

UNKNOWN_SIGMA = 1.0
"""The error bar of a gain that the data say nothing about."""

_LEAST_LEARNED = 0.05
"""An element counts once data have taken this share off its prior variance."""
_MODEL_ERROR = 0.01
"""No element outweighs one that is this exact, since gains never explain a real matrix better."""
_WIDEST_SIGMA = 0.3
_PROBES = 64
_MOST_INFLATION = 4.0
"""How far correlated noise widens the formal error bar of a gain, as with shaped dither."""


@dataclass(frozen=True)
class Gains:
    """The gains of the BPMs, or of the correctors. 1 is as in the reference."""

    value: Floats
    sigma: Floats
    noise: Floats
    """The most of `sigma` that noise can account for. The rest comes from the optics."""
    unlearned: Floats
    """The share of the prior's variance that is left in the device's elements."""
    measured: Bools
    """False where the data say nothing: the gain is then 1 ± `UNKNOWN_SIGMA`."""

    @classmethod
    def unknown(cls, count: int) -> "Gains":
        """Gains of which nothing is known."""
        sigma = np.full(count, UNKNOWN_SIGMA)
        return cls(np.ones(count), sigma, sigma.copy(), np.ones(count), np.zeros(count, bool))

    @property
    def error_bar(self) -> Floats:
        """`sigma`, with the doubt that comes of undoing the prior's pull element by element."""
        return np.hypot(self.sigma, self.unlearned * (self.value - 1))

    def fill(
        self, where: Ints, value: Floats, unlearned: Floats, sigma: Floats, noise: Floats
    ) -> None:
        """Take over those results of a fit that say something."""
        known = sigma < _WIDEST_SIGMA * np.maximum(1, np.abs(value))
        chosen = where[known]
        self.value[chosen], self.unlearned[chosen] = value[known], unlearned[known]
        self.sigma[chosen], self.noise[chosen] = sigma[known], noise[known]
        self.measured[chosen] = True


@dataclass(frozen=True)
class GainFit:
    """What gains explain of the difference from the reference, and what they leave."""

    bpms: Gains
    correctors: Gains
    misfits: tuple[float, ...]
    """For each plane, the rms that is left beyond noise, relative to the reference."""
    optics_change: float
    """The same for the whole matrix, coupling included."""


@dataclass(frozen=True)
class _Block:
    """Part of an estimate, free of units and of the estimator's pull towards the reference."""

    reference: Floats
    data: Floats
    variance: Floats
    weight: Floats
    learned: Floats

    @classmethod
    def of(cls, estimate: Estimate, rows: Ints, columns: Ints, scale: Floats) -> "_Block":
        reference, response, sigma, prior = (
            _part(matrix, rows, columns)
            for matrix in (
                estimate.reference,
                estimate.response,
                estimate.sigma,
                estimate.prior_sigma,
            )
        )
        centre = reference if estimate.centre is None else _part(estimate.centre, rows, columns)
        # The estimate has gone this share of the way from its centre to what the data say.
        with np.errstate(divide="ignore", invalid="ignore"):
            learned = 1 - np.square(sigma / prior)
        counts = learned > _LEAST_LEARNED
        learned[~counts] = 1
        variance = np.where(counts, np.square(sigma / scale) / learned, 0)
        data = (centre + (response - centre) / learned) / scale
        return cls(
            reference / scale, data, variance, counts / (variance + _MODEL_ERROR**2), learned
        )

    def unlearned(self, axis: int) -> Floats:
        """`Gains.unlearned` of the columns (axis 0) or the rows (axis 1)."""
        total = np.maximum(self.weight.sum(axis), np.finfo(float).tiny)
        return np.asarray(1 - np.sum(self.weight * self.learned, axis) / total)

    def excess(self, residual: Floats) -> float:
        """The mean square of `residual` that the error bars cannot account for."""
        weight = np.square(self.weight)
        if not (total := weight.sum()):
            return 0.0
        noise = weight * self.variance
        # Errors are alike along a row, so a matrix holds fewer independent ones than elements.
        chance = 2 * np.sqrt(2 * np.square(noise.sum(axis=1)).sum() / min(len(weight.T), 8))
        return max(0.0, float(np.vdot(weight * residual, residual) - noise.sum() - chance) / total)


def fit_gains(estimate: Estimate, planes: list[Plane], usable: Bools) -> GainFit:
    """Fit the rows that are `usable` (n,). The median BPM gain of each plane is 1.

    Coupling takes no part in the fit: a small roll changes it more than any gain does.
    """
    n, m = estimate.response.shape
    bpms, correctors = Gains.unknown(n), Gains.unknown(m)
    row_scale, column_scale = np.ones(n), np.ones(m)
    parts = [(plane.rows[usable[plane.rows]], plane.columns) for plane in planes]
    excess, sizes = np.zeros((len(parts), len(parts))), np.zeros(len(parts))

    def block_of(rows: Ints, columns: Ints) -> _Block:
        return _Block.of(estimate, rows, columns, np.outer(row_scale[rows], column_scale[columns]))

    for k, (rows, columns) in enumerate(parts):
        if not (reference := _part(estimate.reference, rows, columns)).any():
            continue
        row_scale[rows], column_scale[columns] = scales(reference)
        block = block_of(rows, columns)
        row_gain, column_gain = _alternate(block)
        residual = block.data - row_gain[:, None] * block.reference * column_gain
        by_row = block.reference * column_gain, block.weight, block.variance, residual
        by_column = (block.reference * row_gain[:, None]).T, *(each.T for each in by_row[1:])
        bpms.fill(rows, row_gain, block.unlearned(1), *_error_bars(*by_row))
        correctors.fill(columns, column_gain, block.unlearned(0), *_error_bars(*by_column))
        excess[k, k], sizes[k] = block.excess(residual), reference.size * block.weight.any()

    left = float(excess.diagonal() @ sizes)
    if np.count_nonzero(sizes) == 2:
        for k in (0, 1):
            rows, columns = parts[k][0], parts[1 - k][1]
            block = block_of(rows, columns)
            fitted = bpms.value[rows, None] * block.reference * correctors.value[columns]
            excess[k, 1 - k] = block.excess(block.data - fitted) * fitted.size
        # Units scale the two coupling blocks in opposite ways, and drop out of their product.
        left += 2 * np.sqrt(excess[0, 1] * excess[1, 0])
    misfits = tuple(np.sqrt(excess.diagonal()).tolist())
    return GainFit(bpms, correctors, misfits, float(np.sqrt(left / max(sizes.sum(), 1))))


def _alternate(block: _Block) -> tuple[Floats, Floats]:
    """Weighted least squares for the columns and the rows in turn, until neither moves."""
    lever = block.weight * block.reference
    cross, square = lever * block.data, lever * block.reference
    seen = square.any(axis=1)
    rows = np.ones(len(cross))
    # A unit prior at 1 keeps a device without data in place.
    for _ in range(50):
        before = rows
        columns = (rows @ cross + 1) / (rows**2 @ square + 1)
        rows = (cross @ columns + 1) / (square @ columns**2 + 1)
        if seen.any():
            sign = 1 if np.median(rows[seen]) >= 0 else -1
            rows[seen] /= sign * np.median(np.abs(rows[seen])) or 1
        if np.abs(rows - before).max() < 1e-7:
            break
    return rows, (rows @ cross + 1) / (rows**2 @ square + 1)


def _error_bars(
    model: Floats, weight: Floats, variance: Floats, residual: Floats
) -> tuple[Floats, Floats]:
    """`Gains.sigma` and `Gains.noise` of the factors that scale each row of `model` to the data.

    The errors along a row are correlated, and the optics may have changed, so the formal error bar
    is too small. How much shows in how well other rows' residuals would pass for this row's gain.
    """
    lever = weight * model
    information = np.einsum("ij,ij->i", lever, model)
    formal = np.einsum("ij,ij,ij->i", lever, lever, variance)

    seen = np.flatnonzero(information)
    probes = seen[:: len(seen) // _PROBES + 1]
    root = np.sqrt(weight)
    direction = root * model / np.sqrt(np.maximum(information, np.finfo(float).tiny))[:, None]
    mimicry = np.square(direction @ (root[probes] * residual[probes]).T).sum(axis=1)
    # The fit has taken each probe's own direction out of its residual.
    freedom = (1 - np.square(direction @ direction[probes].T)).sum(axis=1)
    observed = information * mimicry / np.maximum(freedom, 1)
    sigma = np.sqrt(np.maximum(formal, observed) + 1) / (information + 1)
    return sigma, np.minimum(sigma, _MOST_INFLATION * np.sqrt(formal + 1) / (information + 1))


def _part(matrix: Floats, rows: Ints, columns: Ints) -> Floats:
    whole = (len(rows), len(columns)) == matrix.shape
    return matrix if whole else matrix[rows][:, columns]
