"""Turning paths and column names, as people type them, into overrides that Hydra leaves as text.

Hydra's grammar refuses accents, brackets and `=`, takes `2020` for a number, and interpolates
`${…}` even in quotes.
"""

import os
import re
from typing import Any

import yaml
from hydra.core.override_parser.types import Quote, QuotedString

from spqr.cli import schema
from spqr.cli.settings import as_path, map_texts
from spqr.errors import InputError

# With -m a comma separates the values to sweep, except in those that are `_WHOLE`.
_WHOLE = {"out", "data.sep", "data.decimal", "data.thousands", "data.date_format"}
_TEXTS = _WHOLE | {key for key, it in schema.options().items() if it.annotation == schema.Text}
_LISTS = {key for key, it in schema.options().items() if it.annotation == schema.Texts}
PATHS = "data.path", "fitted"
# These may give a number for each of some columns, as {name:1}. That passes through Hydra as text.
BY_COLUMN = {"model.monotonic_cst"}

_QUOTED = re.compile(r"""\s*(['"])((?:(?!\1).)*)\1\s*(?=[,:\]]|$)""", re.DOTALL)


def override(key: str, value: str, multirun: bool) -> str:
    """`key=value` in Hydra's grammar."""
    if key in BY_COLUMN:
        values = _split(value, "[{", "]}") if multirun else [value]
        return f"{key}={','.join(quote(each) if each[:1] == '{' else each for each in values)}"
    if key not in _TEXTS | _LISTS:
        return f"{key}={value}"
    split = swept_paths if key in PATHS else _split
    values = split(value) if multirun and key not in _WHOLE else [value]
    return f"{key}={','.join(_element(key, value) for value in values)}"


def swept_paths(text: str) -> list[str]:
    """A comma in the name of a file is no sweep."""
    return [text] if os.path.lexists(as_path(text)) else _split(text)


def as_typed(key: str, value: Any) -> Any:
    """Names stay text, also where an experiment's YAML made a number of one."""
    if key in _LISTS:
        return [str(item) for item in (value if isinstance(value, list) else [value])]
    if key == "data.target" and isinstance(value, list):
        return f"[{','.join(map(_in_quotes, value))}]"
    if key in BY_COLUMN and isinstance(value, dict):
        return {str(name): each for name, each in value.items()}
    if key in BY_COLUMN and isinstance(value, str) and set(value) & set("{:"):
        return _by_column(key, value)
    return str(value) if key in _TEXTS and value is not None else value


def keep_names(node: yaml.Node, key: str = "") -> None:
    """Put a file's names in quotes, before YAML reads `010` as 8 and `no` as false."""
    key = key.removeprefix("hydra.sweeper.params.")
    if isinstance(node, yaml.MappingNode):
        for name, value in node.value:
            if key in BY_COLUMN:
                _as_text(name)
            keep_names(value, key if name.value == "<<" else f"{key}.{name.value}".lstrip("."))
    elif key in _TEXTS | _LISTS and not node.tag.endswith(":null"):
        _as_text(node)


def check_name(key: str, value: Any) -> None:
    """Hydra reads a config folder's groups itself, and how a name was written is then lost."""
    for each in value if isinstance(value, list) else [value]:
        if key in _TEXTS | _LISTS and isinstance(each, bool | float):
            raise InputError(f"YAML has read a name in {key} as {each}. Put it in quotes.")


def listed(text: str) -> list[str]:
    """The names in a text that is written as a list, and otherwise none."""
    inner = text[1:-1] if text.startswith("[") and text.endswith("]") else ""
    return [_unquote(item) for item in _split(inner)] if inner.strip() else []


def escape(value: Any) -> Any:
    """What OmegaConf resolves to `value`."""
    return map_texts(lambda text: re.sub(r"(\\*)\$\{", r"\1\1\\${", text), value)


def quote(text: str) -> str:
    return QuotedString(escape(text), Quote.single).with_quotes()


def _as_text(node: yaml.Node) -> None:
    if isinstance(node, yaml.ScalarNode) and node.value != "<<":
        node.tag, node.style = "tag:yaml.org,2002:str", '"'
    elif node.tag.endswith(":seq"):
        for each in node.value:
            _as_text(each)


def _element(key: str, value: str) -> str:
    # A target cannot be unset, so there null can only be a column's name.
    if value == "null" and key != "data.target":
        return value
    if key in _TEXTS:
        return quote(_unquote(value))
    is_list = value.startswith("[") and value.endswith("]")
    return f"[{','.join(map(quote, listed(value if is_list else f'[{value}]')))}]"


def _by_column(key: str, text: str) -> dict[str, Any]:
    """A value that is no whole number stays text, for the estimator to refuse."""
    inner = text[1:-1].strip()
    pairs = [item.rpartition(":") for item in _split(inner)] if inner else []
    if text[:1] + text[-1:] != "{}" or not all(name for name, _, _ in pairs):
        raise InputError(
            f"Cannot read {key}={text}. Write '{key}={{area:1,age:-1}}', with the quotes, or list "
            "a value for each feature."
        )
    mapping = {
        _unquote(name.strip()): int(value) if re.fullmatch(r"\s*[+-]?\d+", value) else value
        for name, _, value in pairs
    }
    if len(mapping) < len(pairs):
        raise InputError(f"{key}={text} names a column twice.")
    return mapping


def _in_quotes(name: Any) -> str:
    mark = "'" if '"' in str(name) else '"'
    return f"{mark}{name}{mark}"


def _unquote(text: str) -> str:
    return match[2] if (match := _QUOTED.fullmatch(text)) else text


def _split(text: str, opening: str = "[(", closing: str = "])") -> list[str]:
    """At the commas outside brackets and quotes. An apostrophe within a name opens no quote."""
    parts, start, depth, at = [], 0, 0, 0
    while at < len(text):
        if (at == 0 or text[at - 1] in ",[{") and (quoted := _QUOTED.match(text, at)):
            at = quoted.end()
            continue
        if text[at] == "," and not depth:
            parts.append(text[start:at])
            start = at + 1
        depth = max(0, depth + (text[at] in opening) - (text[at] in closing))
        at += 1
    return [part.strip() for part in (*parts, text[start:])]
