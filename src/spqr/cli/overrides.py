"""From the options as they were typed to overrides in Hydra's grammar."""

import re

from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Glob, IntervalSweep, Override
from hydra.errors import HydraException

from spqr.cli import quoting, schema
from spqr.cli.command import Command, bare, check_key, is_known
from spqr.cli.experiments import experiment_name, own_groups
from spqr.errors import InputError


def alternatives(command: Command) -> dict[str, list[str]]:
    """For each option its override, or under -m one for each value. An interval gives its ends."""
    return {key: _overrides(key, command) for key in command.options}


def parsed(key: str, command: Command) -> Override:
    """The option as one override, which may be a sweep."""
    value = command.options[key]
    line = _line(key, value, command)
    try:
        override = OverridesParser.create().parse_overrides([line])[0]
    except HydraException:
        override = None
    takes_mapping = schema.is_open(key) or key in schema.CHOICES or key not in schema.options()
    if override is None or (isinstance(override.value(), dict) and not takes_mapping):
        raise InputError(
            f"Cannot read {key}={value}. Write a value like 0.01 or relu, a list like "
            "'[10,10]', or with -m several values like 10,20."
        )
    return override


def _overrides(key: str, command: Command) -> list[str]:
    override, value = parsed(key, command), command.options[key]
    if not override.is_sweep_override():
        if key in schema.CHOICES and key not in schema.COLLECTIONS and value.startswith("["):
            raise InputError(f"A fit has one {key}. To compare several, write -m {key}=a,b.")
        return [str(override.input_line)]
    if not command.multirun:
        raise InputError(
            f"{key}={value} is several values. For a list write '{key}=[{value}]', and to "
            "fit or cross-validate with each add -m."
        )
    if isinstance(sweep := override.value(), IntervalSweep):
        values = [str(sweep.start), str(sweep.end)]
    elif isinstance(sweep, Glob):
        values = sweep.filter(_group_options(key))
    else:
        values = list(override.sweep_string_iterator())
    if not values:
        raise InputError(f"{key}={value} has no values.")
    return [f"{override.get_key_element()}={each}" for each in values]


def _line(key: str, value: str, command: Command) -> str:
    if key.startswith("~") and key[1:] in schema.PARTS and not value:
        return f"{key[1:]}=none"  # Hydra cannot delete a list of choices.
    if key.startswith("~"):
        return f"{key}={value}" if value else key
    if not is_known(command.verb, bare(key)):
        return f"{_new_key(key, command.verb)}={value}"
    if key == "experiment":
        names = quoting.swept_paths(value) if command.multirun else [value]
        return f"{key}={','.join(experiment_name(name, command) for name in names)}"
    if key in schema.PARTS and not value.startswith("{"):
        return f"{key}=" + re.sub(r"(?<![^\[, ])null(?![^\], ])", "none", value)
    if schema.is_open(key) or (key in schema.CHOICES and value.startswith("{")):
        return f"++{key}={value}"
    return quoting.override(key, value, command.multirun)


def _new_key(key: str, verb: str) -> str:
    """A group of the user's, as in data=houses, or with `+` a variable for interpolations."""
    name = bare(key)
    is_taken = name.startswith("hydra") or any(is_known(other, name) for other in schema.VERBS)
    if not is_taken and _group_options(name):
        return name if name in own_groups() else f"+{name}"
    if is_taken or not key.startswith("+"):
        check_key(verb, name)
    return f"++{name}"


def _group_options(key: str) -> list[str]:
    return GlobalHydra.instance().config_loader().get_group_options(key.partition("@")[0])
