"""Carrying out a command. The modules that need torch are imported once its options are sound."""

import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import yaml

import spqr
from spqr.cli import console
from spqr.cli.arguments import Command
from spqr.cli.composition import alternatives, compose, hydra_session, settings_of
from spqr.cli.estimators import effective, refuse_unused
from spqr.cli.grid import expand
from spqr.cli.schema import TRAINING_VERBS
from spqr.cli.settings import Settings, as_path, nest
from spqr.errors import InputError


def run(command: Command) -> None:
    with hydra_session():
        if command.multirun:
            _run_many(command)
        else:
            _run_one(command)


def _run_one(command: Command) -> None:
    verb = command.verb
    overrides = [line for (line,) in alternatives(command.options, multirun=False).values()]
    settings = settings_of(compose(verb, overrides))
    refuse_unused(verb, command.options, [settings])
    settings = effective(verb, settings)
    if "cfg" in command.flags:
        print(_as_yaml(settings))
    elif verb in TRAINING_VERBS:
        _train(verb, settings)
    else:
        _apply(verb, settings)


def _run_many(command: Command) -> None:
    grid = expand(command)
    if "cfg" in command.flags:
        print("\n---\n".join(_as_yaml(point.settings) for point in grid.points))
        return
    from spqr.cli.folders import output_folder
    from spqr.cli.sweep import sweep

    folder = output_folder(command.verb, grid.points[0].settings.get("out"))
    with _resumable(folder):
        sweep(grid, folder)


def _train(verb: str, settings: Settings) -> None:
    from spqr.cli.folders import output_folder, protect_other_results
    from spqr.cli.inputs import describe, read_training
    from spqr.cli.training_verbs import VERBS

    folder = output_folder(verb, settings.get("out"))
    protect_other_results(verb, folder)
    data = read_training(settings)
    describe(data, settings)
    with _resumable(folder):
        console.say(VERBS[verb](settings, data, folder))
    console.say(f"Wrote {folder / ('model.spqr' if verb == 'fit' else 'result.json')}")


def _apply(verb: str, settings: Settings) -> None:
    from spqr.cli.folders import output_folder
    from spqr.cli.model_verbs import VERBS
    from spqr.hardware import launched_by_torchrun

    if launched_by_torchrun():
        raise InputError(f"{verb} runs in one process. Start it without torchrun.")
    folder = output_folder(verb, settings.get("out"))
    fitted = as_path(settings.get("fitted", ""))
    model = spqr.load(fitted / "model.spqr" if fitted.is_dir() else fitted)
    console.say(f"Wrote {VERBS[verb](model, settings, folder)}")


@contextmanager
def _resumable(folder: Path) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt as stop:
        stop.add_note(f"To resume, run the same command with {shlex.quote(f'out={folder}')}")
        raise


def _as_yaml(settings: Settings) -> str:
    return yaml.safe_dump(nest(settings), allow_unicode=True, sort_keys=False).rstrip()
