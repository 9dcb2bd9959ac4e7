"""Messages and progress, which go to standard error so that results can be piped."""

from __future__ import annotations

import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_CONTROL = re.compile(r'[\x00-\x09\x0b-\x1f\x7f-\x9f]')


def printable(text: str) -> str:
    """Spell out control characters, so that an id in a file cannot drive the terminal."""
    return _CONTROL.sub(lambda match: ascii(match[0])[1:-1], text)


def say(text: str) -> None:
    """Print a line, over any progress bar, which then draws itself again below."""
    erase = '\r\x1b[K' if sys.stderr.isatty() else ''
    sys.stderr.write(f'{erase}{printable(text)}\n')
    sys.stderr.flush()


def note(text: str) -> None:
    """Print something that the user should know."""
    say(f'note: {text}')


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[float], None]]:
    """Yield a function that shows the share done, from 0 to 1, if a terminal is watching."""
    if not sys.stderr.isatty():
        yield lambda share: None
        return
    from tqdm import tqdm

    # Its monitor is a thread, and workers are forked while the bar is up.
    tqdm.monitor_interval = 0
    shape = '{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}'
    # Serial lines and some containers report no size, at which tqdm would draw nothing.
    width = (os.get_terminal_size(sys.stderr.fileno()).columns or 80) - 1
    with tqdm(
        desc=label, total=1000, leave=False, miniters=0, bar_format=shape, ncols=width, nrows=24
    ) as bar:

        def show(share: float) -> None:
            bar.update(max(round(1000 * min(share, 1.0)) - bar.n, 0))

        yield show
