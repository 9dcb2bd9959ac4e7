"""The command line's arguments. Nothing here may import NumPy: --help must answer at once."""

from __future__ import annotations

import argparse
import math
import os
from collections.abc import Callable

from empirical_kf import __version__
from empirical_kf.cli import demo

FORMATS = ('csv', 'tum', 'mcap')


def build_parser() -> argparse.ArgumentParser:
    """Return the parser, whose ``command`` is the name of a module that has ``run``."""
    parser = argparse.ArgumentParser(
        prog='empirical-kf',
        description='Estimate position and attitude with noise models learned from recordings.',
        allow_abbrev=False,
    )
    parser.add_argument('--version', action='version', version=f'%(prog)s {__version__}')
    commands = parser.add_subparsers(dest='command', required=True, title='commands')
    for name, add_arguments, summary in (
        ('plan', _add_plan, 'Map the accuracy to expect of some anchors, and say what to move.'),
        ('survey', _add_survey, 'Find the anchors from recordings, with no tape measure.'),
        ('fit', _add_fit, 'Learn a model from recordings, with or without ground truth.'),
        ('replay', _add_replay, 'Run the filter over recordings, as the robot would have.'),
        ('evaluate', _add_evaluate, 'Score estimates against ground truth.'),
        ('demo', demo.add_arguments, 'Run the nodes on a simulated track, and plot the result.'),
    ):
        add_arguments(
            commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        )
    return parser


def _add_plan(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add('anchors', metavar='ANCHORS.csv', help='a table of anchor,x,y,z, or a YAML file')
    add('--report', metavar='REPORT.html', help='also draw the maps')
    _add_model(parser)
    add('--height', type=_metres, metavar='Z', help="the tag's z (default: 1 m over the floor)")
    add('--rate', type=_positive, default=10.0, metavar='HZ', help='of each anchor (default: 10)')
    add('--reach', type=_positive, default=math.inf, metavar='METRES', help='the longest range')
    add(
        '--area',
        type=_metres,
        nargs=4,
        metavar=('X1', 'Y1', 'X2', 'Y2'),
        help='two corners of where the tag goes (default: what the anchors enclose)',
    )
    parser.epilog = 'For a robot whose filter is told its height, give -p tag_height:=0.3.'
    _add_parameters(parser)


def _add_survey(parser: argparse.ArgumentParser) -> None:
    _add_recordings(parser, '; or a table of anchor,other,range')
    parser.add_argument('--out', required=True, metavar='ANCHORS.csv', help='the table to write')
    parser.add_argument('--mirror', action='store_true', help='give the other mirror image')
    parser.add_argument(
        '--no-truth', action='store_true', help='read no reference track, nor keep its frame'
    )
    parser.add_argument('--report', metavar='REPORT.html', help='also draw the layout')
    parser.add_argument(
        '--force', action='store_true', help='replace a file that survey did not write'
    )
    parser.epilog = (
        'Say what you know with -p anchors_file:=known.csv: a table of anchor,z for the heights, '
        'of anchor,x,y,z for some measured anchors, or for a rough guess of all.'
    )
    _add_parameters(parser)


def _add_fit(parser: argparse.ArgumentParser) -> None:
    _add_recordings(parser, '; or a file of residuals')
    parser.add_argument('--out', required=True, metavar='MODEL.yaml', help='the model to write')
    parser.add_argument(
        '--no-truth', action='store_true', help='learn without reading any ground truth'
    )
    parser.add_argument('--report', metavar='REPORT.html', help='also show what was learned')
    _add_parameters(parser)


def _add_replay(parser: argparse.ArgumentParser) -> None:
    _add_recordings(parser)
    parser.add_argument(
        '--out',
        required=True,
        metavar='ESTIMATE.csv',
        help='the file to write or, for several recordings, a folder for their files',
    )
    _add_model(parser)
    parser.add_argument(
        '--report',
        metavar='REPORT.html',
        help='also judge the run, with no ground truth; a folder for several recordings',
    )
    parser.add_argument(
        '--smooth', action='store_true', help='let later measurements improve each estimate too'
    )
    parser.add_argument(
        '--format', choices=FORMATS, help="what to write (default: by --out's ending, else csv)"
    )
    _add_parameters(parser)


def _add_evaluate(parser: argparse.ArgumentParser) -> None:
    parser.add_argument('estimate', metavar='ESTIMATE.csv', help='from replay, as csv or tum')
    parser.add_argument(
        'truth', metavar='TRUTH', help='a ground-truth table, a track folder or a bag'
    )
    parser.add_argument(
        '--skip',
        type=_seconds,
        default=0.0,
        metavar='SECONDS',
        help='leave out this long after the first estimate (default: 0)',
    )
    parser.add_argument('--json', action='store_true', help='print JSON, in metres and radians')
    parser.add_argument('--report', metavar='REPORT.html', help='also plot the track and its error')
    _add_parameters(parser)


def _add_recordings(parser: argparse.ArgumentParser, others: str = '') -> None:
    kinds = f'a track folder, a table of measurements, or a ROS 1 or ROS 2 bag{others}'
    parser.add_argument('recordings', nargs='+', type=_recording, metavar='RECORDING', help=kinds)


def _add_model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        '--model', metavar='MODEL.yaml', help='a model from fit (default: the built-in one)'
    )


def _add_parameters(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        '-p',
        '--param',
        action='append',
        default=[],
        metavar='NAME:=VALUE',
        help="set one of the nodes' parameters, such as tag_height:=0.3 or anchors_file:=site.csv",
    )
    parser.add_argument(
        '--params-file',
        action='append',
        default=[],
        metavar='FILE.yaml',
        help='a ROS 2 parameter file; later files, and then -p, override earlier ones',
    )


def _recording(text: str) -> str:
    if ':=' in text and not os.path.exists(text):
        raise argparse.ArgumentTypeError(f'{text!r} is a parameter; put -p before it')
    return text


def _number(meaning: str, low: float, high: float) -> Callable[[str], float]:
    """Return the type of an argument that is a number from ``low`` up to ``high``."""

    def parse(text: str) -> float:
        try:
            number = float(text)
        except ValueError:
            number = math.nan
        if not low <= number < high:
            raise argparse.ArgumentTypeError(f'{text!r} is not {meaning}')
        return number

    return parse


_seconds = _number('a number of seconds, zero or more', 0.0, math.inf)
_metres = _number('a coordinate in metres', -1e8, 1e8)
_positive = _number('a number from 0.01 up to 100000', 0.01, 1e5)
