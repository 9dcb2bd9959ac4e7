"""What every benchmark needs: the real recordings, and a table."""

import argparse
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

DATA = Path(__file__).resolve().parents[2] / 'shared' / 'data'


def require_data() -> None:
    """End with a reason if the real recordings are absent."""
    if not DATA.is_dir():
        print('skipped: the real recordings are not in ../shared/data')
        sys.exit(0)


def parse_counts(
    parser: argparse.ArgumentParser, argv: Sequence[str] | None, seeds: str, most: int
) -> argparse.Namespace:
    """Parse ``--jobs``, and the count named ``seeds``, which ``--develop`` holds to ``most``."""
    arguments = parser.parse_args(argv)
    if min(arguments.jobs, count := getattr(arguments, seeds)) < 1:
        parser.error(f'--jobs and --{seeds} must be at least 1')
    if arguments.develop and count > most:
        parser.error(f'only {most} seeds serve development; lower --{seeds}')
    return arguments


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table."""
    print('| ' + ' | '.join(header) + ' |')
    print('|' + '---|' * len(header))
    for row in rows:
        print('| ' + ' | '.join(map(str, row)) + ' |', flush=True)
    print()
