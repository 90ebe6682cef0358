"""The entry point: parse, run one command, and turn its outcome into an exit status."""

import logging
import signal
import sys
from collections.abc import Sequence
from typing import Any

from nmfprep.cli.parser import build_parser
from nmfprep.core.errors import InputError, NmfprepError

BAD_INPUT, FAILED, INTERRUPTED = 2, 1, 130
_RESUMABLE = ("run", "preprocess", "apply", "demo")


def main(argv: Sequence[str] | None = None) -> int:
    arguments = build_parser().parse_args(argv)
    for stream in (sys.stdout, sys.stderr):  # ε and ρ must not crash a legacy console.
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    previous = signal.signal(signal.SIGTERM, _interrupt)
    try:
        from nmfprep.cli import commands

        return getattr(commands, arguments.command)(arguments) or 0
    except NmfprepError as error:
        logging.getLogger("nmfprep").debug("The cause:", exc_info=True)
        print(f"nmfprep: error: {error}", file=sys.stderr)
        return BAD_INPUT if isinstance(error, InputError) else FAILED
    except MemoryError as error:
        print(f"nmfprep: error: Out of memory. {error}".rstrip(), file=sys.stderr)
        return FAILED
    except KeyboardInterrupt:
        resume = " Finished work is kept: run the same command again to resume." * (
            arguments.command in _RESUMABLE
        )
        print(f"nmfprep: interrupted.{resume}", file=sys.stderr)
        return INTERRUPTED
    finally:
        signal.signal(signal.SIGTERM, previous)


def _interrupt(*_: Any) -> None:
    """A batch system's SIGTERM gets the same orderly stop as Ctrl-C."""
    raise KeyboardInterrupt
