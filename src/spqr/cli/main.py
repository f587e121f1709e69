"""The entry point. Torch is imported only once the command's options are sound."""

import signal
import sys
from collections.abc import Sequence
from contextlib import nullcontext

import yaml

import spqr
from spqr.cli import console
from spqr.cli.building import as_rank
from spqr.cli.command import Command, help_text, parse
from spqr.cli.composition import Combination, expand, hydra_session, plugin_of
from spqr.cli.settings import nest
from spqr.cli.warm_start import announce


def main(argv: Sequence[str] | None = None) -> int:
    """Run `spqr VERB [-m] overrides…`, and return its exit status."""
    try:
        with console.plain_output():
            command = parse(sys.argv[1:] if argv is None else argv)
            if "version" in command.flags:
                print(f"spqr {spqr.__version__}")
            elif "help" in command.flags:
                print(help_text(command.verb))
            else:
                with hydra_session(command.config_dirs):
                    _carry_out(command)
    except console.EXPECTED as error:
        console.complain(f"error: {console.explain(error)}")
        return 1
    except console.Alarm as alarm:
        console.complain(str(alarm))
        return alarm.status
    except KeyboardInterrupt as stop:
        console.complain(" ".join(["interrupted.", *getattr(stop, "__notes__", [])]))
        return 128 + signal.SIGINT
    return 0


def _carry_out(command: Command) -> None:
    runs = expand(command)
    if "cfg" in command.flags:
        trees = [nest(run.settings) for run in runs]
        print(yaml.safe_dump_all(trees, allow_unicode=True, sort_keys=False).rstrip())
        return
    # With a launcher, this process only hands out the jobs.
    is_launched = command.multirun and plugin_of("launcher", command.verb, runs[0].overrides)
    with nullcontext() if is_launched else as_rank(runs[0].settings):
        _run(command, runs)


def _run(command: Command, runs: Sequence[Combination]) -> None:
    from spqr.cli import outputs, sweep, verbs

    if command.verb == "fit":
        announce(runs[0].settings)
    with outputs.output_folder(command.verb, runs[0].settings.get("out")) as folder:
        for run in runs:
            outputs.protect_data_folder(run.settings, folder)
        if command.multirun:
            sweep.sweep(command, runs, folder)
        else:
            verbs.run(command.verb, runs[0].settings, folder)
