"""Reading the command line, refusing what the verb does not know, and the help."""

import json
import re
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches

from spqr.cli import schema
from spqr.errors import InputError
from spqr.methods import METHODS
from spqr.options import Option

_FLAGS = {
    "-m": "multirun",
    "--multirun": "multirun",
    "-h": "help",
    "--help": "help",
    "--version": "version",
    "--cfg": "cfg",
    "--resolve": "resolve",  # Hydra's flag for what --cfg always does here.
}
_CONFIG_DIR = "--config-dir", "-cd"
# What Python, Lightning and Hydra call the options that have another name here.
_OTHER_NAMES = {
    "random_state": "seed",
    "save_path": "out",
    "dir": "out",
    "sample_weight": "data.weight",
    "n_folds": "cv.folds",
    "config": "experiment",
    "config-name": "experiment",
    "output_dir": "out",
    "ckpt_path": "fitted",
    "net": "backbone",
    "weight_decay": "optimizer.weight_decay",
    "precision": "trainer.precision",
}
_OVERVIEW = """\
spqr predicts the whole distribution of an outcome from a table.

usage: spqr VERB [-m] [option=value ...]

{verbs}

Try it on the paper's simulation, which needs no file:

  spqr fit out=run
  spqr evaluate fitted=run

Then on your own table:

{examples}

  -m, --multirun    fit, cv or backtest for every combination of values given as a,b,c
  --config-dir DIR  a folder of your own Hydra configs, such as callbacks/mine.yaml
  --cfg             print the settings, and run nothing
  --version         print the version

`spqr VERB --help` lists a verb's options. Put a list in quotes, as above, for the shell's sake."""


@dataclass(frozen=True)
class Command:
    """`options` holds the text after each `key=`, as it was typed. A key keeps its `+` or `~`."""

    verb: str
    flags: set[str]
    options: dict[str, str] = field(default_factory=dict)
    config_dirs: Sequence[str] = ()

    @property
    def multirun(self) -> bool:
        return "multirun" in self.flags


def parse(argv: Sequence[str]) -> Command:
    """Flags may stand anywhere. Without a verb, `verb` is empty and the flags ask for help."""
    flags = {_FLAGS[word] for word in argv if word in _FLAGS}
    words, config_dirs = _without_config_dirs(word for word in argv if word not in _FLAGS)
    if "cfg" in flags and "job" in words:  # Hydra's spelling is `--cfg job`.
        words.remove("job")
    if words[:1] == ["help"]:
        flags.add(words.pop(0))
    if not words:
        return Command("", flags | {"help"})
    verb, *pairs = words
    if verb not in schema.VERBS:
        raise InputError(
            f"{verb!r} is not a verb.{did_you_mean(verb, schema.VERBS)} "
            f"Start with one of {', '.join(schema.VERBS)}, or see `spqr --help`."
        )
    if "help" in flags:
        return Command(verb, flags)
    command = Command(verb, flags, dict(_option(verb, pair) for pair in pairs), config_dirs)
    if command.multirun and not schema.VERBS[verb].sweeps:
        raise InputError(f"-m is for fit, cv and backtest. Run {verb} once for each value.")
    if not command.multirun and (key := next(filter(is_sweep_key, command.options), None)):
        raise InputError(f"{key} is for sweeps. Add -m, which also works for a single job.")
    if not schema.VERBS[verb].methods and command.options.get("fitted", "null") == "null":
        raise InputError("fitted is needed. Add fitted=... to the command.")
    return command


def help_text(name: str) -> str:
    """Of a verb, or without one the overview."""
    if not name:
        verbs = _table({name: verb.help for name, verb in schema.VERBS.items()}, 14)
        examples = (f"  spqr {verb.examples[0]}" for verb in schema.VERBS.values())
        return _OVERVIEW.format(verbs=verbs, examples="\n".join(examples))
    verb, left = schema.VERBS[name], dict(schema.options(name))
    parts = [f"usage: spqr {name}{' [-m]' if verb.sweeps else ''} [option=value ...]", ""]
    parts += [verb.help, "", *(f"  spqr {example}" for example in verb.examples)]
    choices = {
        f"{group}={choice}": text
        for group, texts in schema.choices(name).items()
        for choice, text in texts.items()
        if group != "method" or choice in verb.methods
    }
    if verb.methods:
        choices["experiment=FILE.yaml"] = "Your own settings, or a sweep's best.yaml."
        choices["trainer.NAME=VALUE"] = "Any argument of Lightning's Trainer, such as precision."
    choices["backbone._target_=my.Net"] = "Your own class, here and in the other groups of objects."
    parts += ["", "Choices", _table(choices)]
    for group in verb.groups:
        users = [m for m in verb.methods if any(issubclass(g, group) for g in METHODS[m].groups)]
        only = f", for {schema.name_methods(users)}" if 0 < len(users) < len(verb.methods) else ""
        if group.title:
            parts += ["", group.title + only]
        parts.append(_table(dict(_row(it) for it in group.declared() if left.pop(it.key, None))))
    return "\n".join(parts)


def bare(key: str) -> str:
    """Without Hydra's marks for adding and deleting."""
    return key.lstrip("+~")


def is_sweep_key(key: str) -> bool:
    return bool(re.match(r"launcher$|hydra[./](launcher|sweeper)\b", bare(key)))


def is_known(verb: str, key: str) -> bool:
    if is_sweep_key(key):
        return schema.VERBS[verb].sweeps
    name = key.partition(".")[0] if schema.is_open(key) else key
    return name in schema.keys(verb) or key == "hydra.searchpath"


def check_key(verb: str, key: str) -> None:
    if is_known(verb, key):
        return
    if others := [other for other in schema.VERBS if is_known(other, key)]:
        hint = f" It is for {', '.join(others)}."
    else:
        hint = _suggestion(key, schema.keys(verb))
    raise InputError(f"{verb} has no option {key!r}.{hint} See `spqr {verb} --help`.")


def did_you_mean(word: str, known: Iterable[str]) -> str:
    close = get_close_matches(word.lower(), list(known), n=1)
    return f" Did you mean {close[0]}?" if close else ""


def _without_config_dirs(words: Iterator[str]) -> tuple[list[str], list[str]]:
    """The other words, and the folders."""
    others, folders = [], []
    for word in words:
        flag, equals, folder = word.partition("=")
        if flag not in _CONFIG_DIR:
            others.append(word)
        elif folder := folder if equals else next(words, ""):
            folders.append(folder)
        else:
            raise InputError(f"{flag} needs a folder.")
    return others, folders


def _option(verb: str, pair: str) -> tuple[str, str]:
    key, equals, value = pair.partition("=")
    if key.startswith("-"):
        hint = _suggestion(key.lstrip("-"), schema.keys(verb))
        raise InputError(f"Write an option as key=value, with no dashes: not {pair!r}.{hint}")
    if key.startswith("~"):
        return key, value
    if not equals:
        raise InputError(
            f"Expected key=value, such as data.path=table.csv, but got {pair!r}. "
            "Put a value that has spaces in quotes."
        )
    if not value:
        raise InputError(f"{key}= needs a value.")
    # Hydra's mark for a new key is needed only for a name that we do not know.
    return bare(key) if is_known(verb, bare(key)) and "hydra" not in key else key, value


def _suggestion(key: str, known: Sequence[str]) -> str:
    """By the last name alone, as a shared group makes unrelated keys look alike."""
    by_name = {other.rpartition(".")[2]: other for other in known}
    by_name |= {
        name: other
        for name, other in _OTHER_NAMES.items()
        if other in known or other.partition(".")[0] in known
    }
    close = get_close_matches(key.rpartition(".")[2].lower(), list(by_name), n=1, cutoff=0.75)
    return f" Did you mean {by_name[close[0]]}?" if close else ""


def _row(option: Option) -> tuple[str, str]:
    """The option with its default, and its meaning with the default of any other model."""
    (model, first), *others = (
        (model, json.dumps(default, separators=(",", ":")).strip('"'))
        for model, default in option.defaults.items()
    )
    notes = [f"model={other}: {text}" for other, text in others if text != first]
    notes = notes if others else [f"model={model} only"]
    name = option.key if first == "null" else f"{option.key}={first}"
    return name, " ".join([option.help.replace("None", "null"), *(f"({note})" for note in notes)])


def _table(rows: dict[str, str], width: int = 27) -> str:
    indent = " " * (width + 4)
    return "\n".join(
        textwrap.fill(text, 100, initial_indent=f"  {name:<{width}}  ", subsequent_indent=indent)
        for name, text in rows.items()
    )
