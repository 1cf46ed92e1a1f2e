"""Options that refuse what makes no sense."""

import math
from typing import Any

import typer


def number(help: str, low: float = 0, high: float | None = None, *, above: bool = False) -> Any:
    """An option for a finite number from `low` (if `above`, without it) to `high`."""

    def check(value: float | None) -> float | None:
        # NaN passes the range check of the library.
        if value is not None and not math.isfinite(value):
            raise typer.BadParameter(f"expected a finite number, not {value}")
        if above and value == low:
            raise typer.BadParameter(f"expected more than {low:g}")
        return value

    return typer.Option(help=help, min=None if math.isinf(low) else low, max=high, callback=check)


def pv_prefix(help: str) -> Any:
    """An option for the start of PV names."""

    def check(prefix: str) -> str:
        if not (prefix and prefix.isascii() and prefix.isprintable()) or {" ", "."} & set(prefix):
            raise typer.BadParameter(f"expected ASCII without spaces or dots, not {prefix!r}")
        return prefix

    return typer.Option(help=help, callback=check)
