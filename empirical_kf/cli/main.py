"""The entry point: run a command, and turn every expected failure into a message and a status."""

from __future__ import annotations

import importlib
import io
import os
import signal
import sys
from collections.abc import Sequence

from empirical_kf.cli.arguments import build_parser
from empirical_kf.cli.console import say
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.ros.process import BAD_INPUT, use_one_thread


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command in ``argv``, by default the process's own, and return its exit status."""
    use_one_thread()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors='backslashreplace')
    # Unwinding, rather than dying on the spot, removes half-written files.
    previous = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        arguments = build_parser().parse_args(argv)
        # Commands are imported late, so that --help does not wait for NumPy.
        status = importlib.import_module(f'empirical_kf.cli.{arguments.command}').run(arguments)
        sys.stdout.flush()
        return status
    except BrokenPipeError:
        # Python flushes the stream again as it exits, which would fail in the same way.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 128 + signal.SIGPIPE
    except (EmpiricalKfError, OSError) as error:
        say(f'error: {error}')
    except MemoryError:
        say('error: out of memory; use a shorter recording, or fewer at a time')
    except KeyboardInterrupt:
        say('interrupted')
        return 128 + signal.SIGINT
    finally:
        signal.signal(signal.SIGTERM, previous)
    return BAD_INPUT
