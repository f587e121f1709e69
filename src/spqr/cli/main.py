"""The entry point. Help and misspelt options are answered before torch is imported."""

import signal
import sys
from collections.abc import Sequence

import spqr
from spqr.cli import console
from spqr.cli.arguments import Command, parse
from spqr.cli.help import help_text


def main(argv: Sequence[str] | None = None) -> int:
    """Run `spqr VERB [-m] overrides…`, and return its exit status."""
    console.tolerate_any_text()
    try:
        with console.plain_warnings(), console.quiet_threads():
            _dispatch(parse(sys.argv[1:] if argv is None else argv))
    except console.EXPECTED as error:
        console.complain(f"error: {console.explain(error)}")
        return 1
    except KeyboardInterrupt as stop:
        console.complain(" ".join(["interrupted.", *getattr(stop, "__notes__", [])]))
        return 128 + signal.SIGINT
    return 0


def _dispatch(command: Command) -> None:
    if "version" in command.flags:
        print(f"spqr {spqr.__version__}")
    elif "help" in command.flags:
        print(help_text(command.verb))
    else:
        from spqr.cli.running import run

        run(command)
