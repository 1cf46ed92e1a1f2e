"""The configuration reference, from the pydantic models."""

import inspect
import json
from collections.abc import Iterator
from typing import Any, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from docs.generate.markdown import code_list, page, table
from liveorm.config import Config
from liveorm.config.loading import table_of
from liveorm.config.sources import BpmGroup, Condition, CorrectorGroup, Group, Mask, Permit

_INTRODUCTION = """\
One TOML file configures one IOC, which estimates one matrix. Paths are relative to the file, and
unknown keys are errors. `liveorm init` writes a file to start from, `liveorm check` tries it
against the ring, and [deploy/examples](../deploy/examples) has complete ones."""

_INNER: dict[type[BaseModel], str] = {Mask: "Mask", Condition: "Condition", Permit: "Permit"}
_BOUNDS = {"minimum": "≥", "exclusiveMinimum": ">", "maximum": "≤", "exclusiveMaximum": "<"}
_WORDS = {"string": "text", "boolean": "true or false"}


def configuration_page() -> str:
    """Every table and key."""
    blocks = [_INTRODUCTION, "## Top level", _keys(Config)]
    blocks += _section("Groups", Group, "These keys serve in `[[bpms]]` and in `[[correctors]]`.")
    for key, field in Config.model_fields.items():
        if model := table_of(field.annotation):
            blocks += _section(f"`{_header(key, field)}`", model)
    for model, title in _INNER.items():
        blocks += _section(title, model)
    return page("Configuration", "ioc/liveorm/config/", blocks)


def _section(title: str, model: type[BaseModel], remark: str = "") -> Iterator[str]:
    if model in (BpmGroup, CorrectorGroup):
        remark = "It takes the keys of all [groups](#groups), and these."
    elif model is Permit:
        remark = "It takes the keys of a [condition](#condition), and this."
    yield f"## {title}"
    yield f"{' '.join(inspect.cleandoc(model.__doc__ or '').split())} {remark}".strip()
    yield _keys(model)


def _keys(model: type[BaseModel]) -> str:
    """The keys that a table adds to those of its base."""
    schema = model.model_json_schema()
    rows = []
    for key, field in model.model_fields.items():
        if key not in inspect.get_annotations(model):
            continue
        inner = table_of(field.annotation)
        if inner is None:
            kind = _kind(schema["properties"][key], schema.get("$defs", {}))
        elif inner in _INNER:
            name = _INNER[inner].lower()
            kind = f"{'list of ' * _is_list(field)}[{name}](#{name})"
        else:
            kind = f"[`{_header(key, field)}`](#{key})"
        meaning = field.description or inspect.cleandoc(inner.__doc__ or "" if inner else "")
        rows.append((f"`{key}`", kind, _default(field), meaning))
    return table(("Key", "Value", "Default", "Meaning"), rows)


def _header(key: str, field: FieldInfo) -> str:
    return f"[[{key}]]" if _is_list(field) else f"[{key}]"


def _is_list(field: FieldInfo) -> bool:
    return get_origin(field.annotation) is list


def _kind(schema: dict[str, Any], definitions: dict[str, Any]) -> str:
    if "anyOf" in schema:  # the other choice is None, which TOML spells by leaving the key out
        return _kind(schema["anyOf"][0], definitions)
    if "$ref" in schema:
        return _kind(definitions[schema["$ref"].rpartition("/")[2]], definitions)
    if "enum" in schema:
        return code_list(map(json.dumps, schema["enum"]))
    if schema["type"] == "array":
        count = f"{schema['maxItems']} × " if "maxItems" in schema else ""
        return f"list of {count}{_kind(schema['items'], definitions)}"
    word = schema.get("format") or _WORDS.get(schema["type"], schema["type"])
    bounds = ", ".join(f"{sign} {schema[key]:g}" for key, sign in _BOUNDS.items() if key in schema)
    return f"{word} {bounds}".strip()


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    if field.default is None or isinstance(field.default, BaseModel):
        return ""
    return f"`{json.dumps(field.default)}`"
