"""The TOML configuration of one IOC."""

from liveorm.config.loading import load_config
from liveorm.config.model import Config

__all__ = ["Config", "load_config"]
