"""Reads a configuration file, and words what is wrong with it."""

import difflib
import tomllib
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from liveorm.config.model import Config
from liveorm.errors import InputError
from liveorm.files.text import read_text

_MOST_PROBLEMS = 8
_EXPECTED = {"model_type": "a table", "list_type": "a list", "path_type": "a path in quotes"}


def load_config(path: Path) -> Config:
    """Read and validate a TOML file. Raises `InputError` with the file, the key and the cause."""
    try:
        data = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: not valid TOML: {error}") from None
    try:
        return Config.model_validate(data, context={"folder": path.absolute().parent})
    except ValidationError as error:
        problems = [f"{path}: {_describe(problem)}" for problem in error.errors()]
        if len(problems) > _MOST_PROBLEMS:
            problems[_MOST_PROBLEMS:] = [f"and {len(problems) - _MOST_PROBLEMS} more"]
        raise InputError("\n".join(problems)) from None


def table_of(annotation: Any) -> type[BaseModel] | None:
    """The table that a field holds, alone, optionally or in a list. None for a plain value."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(table_of, get_args(annotation))), None)


def _describe(problem: ErrorDetails) -> str:
    location, kind = problem["loc"], problem["type"]
    key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in location)[1:]
    if kind == "extra_forbidden":
        known = _keys_beside(location)
        close = difflib.get_close_matches(str(location[-1]), known, n=1)
        hint = f"did you mean `{close[0]}`?" if close else f"expected one of {', '.join(known)}"
        return f"{key}: unknown key; {hint}"
    if kind == "missing":
        return f"{key}: missing, and required"
    if kind == "value_error":
        cause = str(problem["ctx"]["error"])
        return f"{key}: {cause}" if key else cause
    expected = problem["msg"].replace("Input should be", "expected")
    if kind in _EXPECTED:
        expected = f"expected {_EXPECTED[kind]}"
    return f"{key}: {expected}; got {problem['input']!r:.60}"


def _keys_beside(location: tuple[int | str, ...]) -> list[str]:
    table: type[BaseModel] = Config
    for part in location[:-1]:
        if isinstance(part, str):
            table = table_of(table.model_fields[part].annotation) or table
    return list(table.model_fields)
