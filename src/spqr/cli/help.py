"""The text of `--help`, made from the comments in the configuration."""

import textwrap

from spqr.cli import schema

_OVERVIEW = """\
spqr predicts the whole distribution of an outcome from a table.

usage: spqr VERB [-m] [option=value ...]

{verbs}

Try it on the paper's simulation, which needs no file:

  spqr fit out=run
  spqr evaluate fitted=run/model.spqr

Then on your own table:

  spqr fit data.path=houses.csv data.target=price model=adaptive out=run
  spqr predict fitted=run/model.spqr data.path=new.csv 'tau=[0.1,0.5,0.9]' out=pred
  spqr report fitted=run/model.spqr data.path=test.csv out=rep

Search a grid, and refit the winner:

  spqr cv -m data.path=houses.csv data.target=price model.n_knots=10,20 method=mle,map out=grid
  spqr fit experiment=grid/best.yaml

{flags}

`spqr VERB --help` lists a verb's options. Put a list in quotes, as above, for the shell's sake."""

_FLAGS = [
    ("-m, --multirun", "fit or cv for every combination of values given as a,b,c"),
    ("--cfg", "print the settings, and run nothing"),
    ("--version", "print the version"),
]
_SHOWN_DEFAULTS = {"null": "", "???": "=FILE"}


def help_text(verb: str) -> str:
    if not verb:
        verbs = [(name, schema.description(name).splitlines()[0]) for name in schema.VERBS]
        return _OVERVIEW.format(verbs=_table(verbs, 14), flags=_table(_FLAGS, 14))
    multirun = " [-m]" if verb in schema.TRAINING_VERBS else ""
    parts = [f"usage: spqr {verb}{multirun} [option=value ...]", "", schema.description(verb)]
    if choices := _choices(verb):
        parts += ["", "Choices", _table(choices)]
    for name in schema.sections(verb):
        if title := schema.description(f"options/{name}"):
            parts += ["", title]
        parts.append(_table([_row(option) for option in schema.section(name)]))
    return "\n".join(parts)


def _choices(verb: str) -> list[tuple[str, str]]:
    rows = [
        (f"{group}={choice}", schema.description(f"{group}/{choice}"))
        for group in schema.groups(verb)
        for choice in schema.choices(group)
    ]
    return rows and [*rows, ("experiment=FILE.yaml", "Your own settings, or a sweep's best.yaml.")]


def _row(option: schema.Option) -> tuple[str, str]:
    return option.key + _SHOWN_DEFAULTS.get(option.default, f"={option.default}"), option.meaning


def _table(rows: list[tuple[str, str]], width: int = 23) -> str:
    indent = " " * (width + 4)
    return "\n".join(
        textwrap.fill(text, 100, initial_indent=f"  {name:<{width}}  ", subsequent_indent=indent)
        for name, text in rows
    )
