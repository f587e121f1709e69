"""Expanding `-m` into the settings of every job, so that all are checked before any runs."""

from dataclasses import dataclass
from itertools import product

from spqr.cli import schema
from spqr.cli.arguments import Command, is_launcher_key
from spqr.cli.composition import alternatives, compose, settings_of
from spqr.cli.estimators import effective, refuse_unused
from spqr.cli.settings import Settings
from spqr.errors import InputError


@dataclass(frozen=True)
class Point:
    """One combination of values.

    Attributes:
        overrides: what Hydra composes it from.
        composed: all that it sets, also for the refit; `settings` is what this verb uses.
        values: the text of each swept option, which is empty where it has no effect.
    """

    overrides: tuple[str, ...]
    composed: Settings
    settings: Settings
    values: dict[str, str]


@dataclass(frozen=True)
class Grid:
    """`fixed` are the overrides that all points share."""

    verb: str
    fixed: list[str]
    points: list[Point]


def expand(command: Command) -> Grid:
    """The product of the command's values and its experiment's `hydra.sweeper.params`."""
    verb = command.verb
    typed = alternatives(command.options, multirun=True)
    params = compose(verb, _fixed(typed)).hydra.sweeper.params or {}
    options = alternatives(params, multirun=True) | typed
    swept = [key for key, lines in options.items() if len(lines) > 1]
    if key := next(filter(is_launcher_key, swept), None):
        raise InputError(f"A sweep has one launcher, so {key} takes one value.")

    points = []
    for overrides in product(*options.values()):
        composed = settings_of(compose(verb, overrides))
        settings, lines = effective(verb, composed), dict(zip(options, overrides, strict=True))
        values = {key: _text(key, lines[key], settings) for key in swept}
        points.append(Point(overrides, composed, settings, values))
    refuse_unused(verb, typed, [point.composed for point in points])
    return Grid(verb, _fixed(options), points)


def _fixed(options: dict[str, list[str]]) -> list[str]:
    return [lines[0] for lines in options.values() if len(lines) == 1]


def _text(key: str, override: str, settings: Settings) -> str:
    if key in schema.GROUPS:
        return override.partition("=")[2]
    value = settings.get(key, "")
    return f"[{','.join(map(str, value))}]" if isinstance(value, list) else str(value)
