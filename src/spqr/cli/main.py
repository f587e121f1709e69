"""The entry point. Torch is imported only once the command's options are sound."""

import signal
import sys
from collections.abc import Sequence

import yaml

import spqr
from spqr.cli import console
from spqr.cli.command import Command, help_text, parse
from spqr.cli.composition import expand, hydra_session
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
