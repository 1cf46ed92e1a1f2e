"""The IOC's estimator on recorded data."""

from liveorm.replay.preparing import Job, prepare
from liveorm.replay.running import Result, replay

__all__ = ["Job", "Result", "prepare", "replay"]
