"""The way in: choose an estimator."""

from liveorm.arrays import Floats
from liveorm.errors import InputError
from liveorm.estimation.auto.estimator import AutoEstimator
from liveorm.estimation.estimate import Estimator, Settings
from liveorm.estimation.paper import PaperEstimator


def make_estimator(reference: Floats, settings: Settings = Settings()) -> Estimator:  # noqa: B008 (frozen)
    """An estimator that starts from `reference` (n, m). A reference of zeros means none."""
    if settings.method == "auto":
        return AutoEstimator(reference, settings)
    if settings.method == "paper":
        return PaperEstimator(reference, settings)
    raise InputError(f"expected method 'auto' or 'paper', got {settings.method!r}")
