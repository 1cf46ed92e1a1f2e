"""The command reference, from the help of each command."""

import inspect
from collections.abc import Iterator
from enum import Enum
from pathlib import Path
from typing import Any, Literal, get_args, get_origin, get_type_hints

import typer.main
from typer.core import TyperArgument

from docs.generate.markdown import page, table
from liveorm import cli as ioc
from liveorm_sim import cli as simulator

_PLACEHOLDERS = {int: "N", float: "X", Path: "PATH", str: "TEXT"}

_INTRODUCTION = """\
Each command also explains itself with `--help`. One that is given a wrong file or option names the
cause and exits with 2. Those that speak Channel Access follow the usual
[EPICS variables](deployment.md#network)."""


def commands_page() -> str:
    """Every command of `liveorm` and `liveorm-sim`."""
    commands: dict[str, Any] = {}
    for program, app in (("liveorm", ioc.app), ("liveorm-sim", simulator.app)):
        group: Any = typer.main.get_command(app)
        commands |= {f"{program} {name}": command for name, command in group.commands.items()}
    index = [
        (f"[`{name}`](#{name.replace(' ', '-')})", _paragraphs(command)[0])
        for name, command in commands.items()
    ]
    blocks = [_INTRODUCTION, table(("Command", "Job"), index)]
    for name, command in commands.items():
        blocks += _command(name, command)
    return page("Commands", "the two cli/ packages", blocks)


def _paragraphs(command: Any) -> list[str]:
    return inspect.cleandoc(command.help).split("\n\n")


def _command(name: str, command: Any) -> Iterator[str]:
    types = get_type_hints(inspect.unwrap(command.callback))
    spelled = [(each, _spelling(each, types[each.name])) for each in command.params]
    words = [word for each, word in spelled if each.required or _is_argument(each)]
    if len(words) < len(spelled):
        words.insert(0, "[OPTIONS]")
    yield f"## {name}"
    yield f"```\n{' '.join([name, *words])}\n```"
    yield from _paragraphs(command)
    rows = [(f"`{word}`", _default(each), each.help or "") for each, word in spelled]
    yield table(("Argument", "Default", "Meaning"), rows)


def _is_argument(parameter: Any) -> bool:
    return isinstance(parameter, TyperArgument)


def _spelling(parameter: Any, annotation: Any) -> str:
    if _is_argument(parameter):
        word: str = parameter.metavar or parameter.name.upper() + "..." * (parameter.nargs < 0)
        return word if parameter.required or word.startswith("[") else f"[{word}]"
    flags = " / ".join([*parameter.opts, *parameter.secondary_opts])
    return flags if parameter.is_flag else f"{flags} {parameter.metavar or _values(annotation)}"


def _values(annotation: Any) -> str:
    """The choices, or a word for the type. The library's own words change with its version."""
    if get_origin(annotation) is Literal:
        return "|".join(get_args(annotation))
    if get_args(annotation):  # optional, or given several times
        return _values(get_args(annotation)[0])
    if issubclass(annotation, Enum):
        return "|".join(member.value for member in annotation)
    return _PLACEHOLDERS[annotation]


def _default(parameter: Any) -> str:
    if parameter.required:
        return "required"
    if parameter.default is None or parameter.default is False:
        return ""
    return "on" if parameter.default is True else f"`{parameter.default}`"
