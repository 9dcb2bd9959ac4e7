"""`empirical-kf demo`: the nodes, as real processes, on a simulated track."""

from __future__ import annotations

import argparse


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's options. Nothing heavy is imported for them, so --help stays quick."""
    parser.add_argument(
        '--satellite', action='store_true', help='a tumbling satellite, in place of a UWB drive'
    )
    parser.add_argument(
        '--out', default='demo.png', metavar='PLOT.png', help='the plot (default: demo.png)'
    )


def run(arguments: argparse.Namespace) -> int:
    """Run the nodes, print their error beside a Gaussian filter's, and save a plot."""
    from empirical_kf import report
    from empirical_kf.cli.console import say
    from empirical_kf.files.atomic import check_writable
    from empirical_kf.report.metrics import amount
    from empirical_kf.ros.player import demonstration

    check_writable(arguments.out)
    scene = demonstration.satellite() if arguments.satellite else demonstration.drive()
    say(f'{scene.description}.')
    estimates = {
        'empirical_kf': demonstration.run_nodes(scene, say),
        'Gaussian filter': demonstration.run_gaussian(scene),
    }
    print(f'{scene.part + " error":<18}{"mean":>10}{"RMS":>10}{"95th pct":>10}')
    for name, track in estimates.items():
        error = scene.error(track, scene.played)
        sizes = (amount(scene.part, size) for size in (error.mean, error.rms, error.p95))
        print(f'{name:<18}' + ''.join(f'{size:>10}' for size in sizes), flush=True)
    report.write_comparison_plot(arguments.out, scene.played, estimates, start=demonstration.START)
    say(f'wrote {arguments.out}')
    return 0
