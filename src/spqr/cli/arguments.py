"""Reading the command line, and refusing what the verb does not know."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches

from spqr.cli import schema
from spqr.errors import InputError

_FLAGS = {
    "-m": "multirun",
    "--multirun": "multirun",
    "-h": "help",
    "--help": "help",
    "--version": "version",
    "--cfg": "cfg",
}
# What Python and Hydra call the options that have another name here.
_OTHER_NAMES = {
    "random_state": "seed",
    "save_path": "out",
    "dir": "out",
    "sample_weight": "data.weight",
    "n_folds": "cv.folds",
    "config": "experiment",
}


@dataclass(frozen=True)
class Command:
    """`options` holds the text after each `key=`, as it was typed."""

    verb: str
    flags: set[str]
    options: dict[str, str] = field(default_factory=dict)

    @property
    def multirun(self) -> bool:
        return "multirun" in self.flags


def parse(argv: Sequence[str]) -> Command:
    """Flags may stand anywhere. Without a verb, `verb` is empty and the flags ask for help."""
    flags = {_FLAGS[word] for word in argv if word in _FLAGS}
    words = [word for word in argv if word not in _FLAGS]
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
    command = Command(verb, flags, dict(_option(verb, pair) for pair in pairs))
    if command.multirun and verb not in schema.TRAINING_VERBS:
        raise InputError(f"-m is for fit and cv. Run {verb} once for each value.")
    if not command.multirun and (key := next(filter(is_launcher_key, command.options), None)):
        raise InputError(f"{key} is for sweeps. Add -m, which also works for a single job.")
    return command


def is_launcher_key(key: str) -> bool:
    return key in ("launcher", "hydra/launcher") or key.lstrip("+").startswith("hydra.launcher.")


def check_key(verb: str, key: str) -> None:
    known = (*schema.keys(verb), *schema.groups(verb))
    if key in known:
        return
    if others := [other for other in schema.VERBS if key in schema.keys(other)]:
        hint = f" It is for {', '.join(others)}."
    else:
        hint = _suggestion(key, known)
    raise InputError(f"{verb} has no option {key!r}.{hint} See `spqr {verb} --help`.")


def did_you_mean(word: str, known: Iterable[str]) -> str:
    close = get_close_matches(word.lower(), list(known), n=1)
    return f" Did you mean {close[0]}?" if close else ""


def _option(verb: str, pair: str) -> tuple[str, str]:
    key, equals, value = pair.partition("=")
    if key.startswith("-"):
        hint = _suggestion(key.lstrip("-"), (*schema.keys(verb), *schema.groups(verb)))
        raise InputError(f"Write an option as key=value, with no dashes: not {pair!r}.{hint}")
    if not equals:
        raise InputError(
            f"Expected key=value, such as data.path=table.csv, but got {pair!r}. "
            "Put a value that has spaces in quotes."
        )
    if schema.groups(verb) and is_launcher_key(key):
        return key, value
    key = key.lstrip("+")  # Hydra's mark for a new key, where all of ours exist.
    check_key(verb, key)
    if not value:
        raise InputError(f"{key}= needs a value.")
    return key, value


def _suggestion(key: str, known: Sequence[str]) -> str:
    """The right name in the wrong group is likelier than a like name in the right one."""
    name = key.rpartition(".")[2]
    by_name = {other.rpartition(".")[2]: other for other in known}
    by_name |= {name: other for name, other in _OTHER_NAMES.items() if other in known}
    if close := get_close_matches(name, list(by_name), n=1, cutoff=0.75):
        return f" Did you mean {by_name[close[0]]}?"
    return did_you_mean(key, known)
