"""Reads a configuration file, and words what is wrong with it."""

import difflib
import re
import tomllib
from pathlib import Path
from typing import Any, get_args, get_origin

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from liveorm.config.model import Config
from liveorm.errors import InputError
from liveorm.files.text import read_text

_MOST_PROBLEMS = 8
_EXPECTED = {"model_type": "a table", "list_type": "a list", "path_type": "a path in quotes"}
_SLIPS = {
    r"[“”„\u2018\u2019]": "use straight quotes",
    r"[\xa0\u200b\ufeff]": "it has a no-break or invisible space; type the line anew",
    r"=\s*-?\d+,\d": "use a decimal point",
    r'"[^"]*\\': "write / for each backslash",
    r"=\s*(True|False)\b": "write true or false in lower case",
    r"=\s*[\d.]+\s*[a-df-zµμ]": "write the number without its unit",
    r"=\s*[^\W\d]": "put text in quotes",
}


def load_config(path: Path) -> Config:
    """Read and validate a TOML file. Raises `InputError` with the file, the key and the cause."""
    text = read_text(path)
    try:
        data = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: not valid TOML: {error}{_syntax_hint(text, error)}") from None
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


def _syntax_hint(text: str, error: tomllib.TOMLDecodeError) -> str:
    """The cure for what word processors and habits do to the line at fault."""
    at = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(at[1]) - 1] if at and "overwrite" not in str(error) else ""
    return next((f"; {cure}" for slip, cure in _SLIPS.items() if re.search(slip, line)), "")


def _describe(problem: ErrorDetails) -> str:
    location, kind = problem["loc"], problem["type"]
    key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in location)[1:]
    if kind == "extra_forbidden":
        return f"{key}: unknown key; {_key_hint(location)}"
    if kind == "missing":
        return f"{key}: missing, and required"
    if kind == "value_error":
        cause = str(problem["ctx"]["error"])
        return f"{key}: {cause}" if key else cause
    expected = problem["msg"].replace("Input should be", "expected")
    if kind == "list_type" and isinstance(problem["input"], dict) and len(location) == 1:
        return f"{key}: expected double brackets, as in [[{key}]]"
    if kind in ("too_short", "too_long"):
        expected = re.sub(r"List should have (.*) after validation.*", r"expected \1", expected)
    if kind in _EXPECTED:
        expected = f"expected {_EXPECTED[kind]}"
    return f"{key}: {expected}; got {problem['input']!r:.60}"


def _key_hint(location: tuple[int | str, ...]) -> str:
    name, known = str(location[-1]), _keys_beside(location)
    if name in Config.model_fields and not table_of(Config.model_fields[name].annotation):
        return "it belongs above the first table"
    tables = {key: table_of(field.annotation) for key, field in Config.model_fields.items()}
    homes = [key for key, table in tables.items() if table and name in table.model_fields]
    if len(homes) == 1:
        depth = 2 if get_origin(Config.model_fields[homes[0]].annotation) is list else 1
        return f"it belongs in {'[' * depth}{homes[0]}{']' * depth}"
    close = difflib.get_close_matches(name.lower(), known, n=1)
    return f"did you mean `{close[0]}`?" if close else f"expected one of {', '.join(known)}"


def _keys_beside(location: tuple[int | str, ...]) -> list[str]:
    table: type[BaseModel] = Config
    for part in location[:-1]:
        if isinstance(part, str):
            table = table_of(table.model_fields[part].annotation) or table
    return list(table.model_fields)
