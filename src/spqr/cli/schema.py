"""The verbs and their options, as the files of `spqr.conf` declare and describe them.

A verb's file lists files in `options/`. Each of those has a `# @package` line, perhaps a title,
and a line `name: default  # meaning` per option.
"""

import re
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from itertools import takewhile

import yaml

VERBS = ("fit", "predict", "evaluate", "report", "cv", "calibrate")
TRAINING_VERBS = ("fit", "cv")
GROUPS = ("model", "method", "trainer", "launcher", "experiment")

_OPTION = re.compile(r"^(\w+): (\S+) +# (.+)$", re.MULTILINE)


@dataclass(frozen=True)
class Option:
    key: str
    default: str
    meaning: str


@cache
def section(name: str) -> tuple[Option, ...]:
    """The options of one file in `options/`."""
    text = _read(f"options/{name}")
    package = text.split()[2]
    prefix = "" if package == "_global_" else f"{package}."
    return tuple(Option(prefix + key, *rest) for key, *rest in _OPTION.findall(text))


def sections(verb: str) -> list[str]:
    return yaml.safe_load(_read(verb))["defaults"][0]["options"]


@cache
def keys(verb: str) -> tuple[str, ...]:
    """Every option of a verb, but for the groups."""
    return tuple(option.key for name in sections(verb) for option in section(name))


def groups(verb: str) -> tuple[str, ...]:
    return GROUPS if verb in TRAINING_VERBS else ()


def choices(group: str) -> list[str]:
    names = (file.name for file in (files("spqr.conf") / group).iterdir())
    return sorted(name.removesuffix(".yaml") for name in names if name.endswith(".yaml"))


def description(config: str) -> str:
    """The comment that a file opens with."""
    lines = takewhile(lambda line: line.startswith("#"), _read(config).splitlines())
    return "\n".join(line[2:] for line in lines if not line.startswith("# @package"))


def _read(config: str) -> str:
    return (files("spqr.conf") / f"{config}.yaml").read_text(encoding="utf-8")
