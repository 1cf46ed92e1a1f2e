"""Heavy libraries that only some formats need."""

import importlib
from typing import Any

from liveorm.errors import InputError


def require(module: str, extra: str) -> Any:
    """Import a module that an extra of this package brings, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(f"this format needs an extra: pip install 'liveorm[{extra}]'") from None
