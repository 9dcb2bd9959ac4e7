"""`empirical-kf plan`: anchors in, expected accuracy out."""

from __future__ import annotations

import argparse

from empirical_kf import files
from empirical_kf.cli.console import note, printable, say
from empirical_kf.cli.outputs import check_outputs
from empirical_kf.cli.parameters import direct_names, gather, note_ignored, read_model
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.files.points import is_flat, read_points
from empirical_kf.models import Model
from empirical_kf.planning.site_plan import plan
from empirical_kf.planning.summary import summarise

_USED = ('tag_height', 'process_noise', 'method', 'model')


def run(arguments: argparse.Namespace) -> int:
    """Say what to expect of the anchors, and draw it."""
    parameters = gather(arguments, 'filter_node')
    inputs = [arguments.anchors, *arguments.params_file, arguments.model]
    check_outputs([arguments.report], [*inputs, parameters.get('model_file')], parameters)
    note_ignored(
        [name for name in direct_names(arguments) if not name.startswith(_USED)], 'on plan'
    )
    remarks: list[str] = []
    anchors = read_points(arguments.anchors, 'anchor', remarks)
    if is_flat(anchors) and 'tag_height' not in parameters and arguments.height is None:
        parameters['tag_height'] = 0.0
        remarks.append('the anchors have no z, so the site is flat: they and the tag are at 0')
    if arguments.height is not None and 'tag_height' in parameters:
        remarks.append('--height has no effect beside tag_height')
    for remark in remarks:
        note(remark)
    box = arguments.area
    if box and (box[0] == box[2] or box[1] == box[3]):
        raise EmpiricalKfError('--area is empty; give x and y of two opposite corners')
    settings, model = files.read_settings(parameters), read_model(arguments, parameters) or Model()
    options = {name: getattr(arguments, name) for name in ('height', 'rate', 'reach')}
    try:
        result = plan(anchors, settings, model, box=box, **options)
    except EmpiricalKfError as error:
        raise EmpiricalKfError(f'{arguments.anchors}: {error}') from None
    if arguments.report:
        from empirical_kf.report.plan_report import write_plan_report

        write_plan_report(arguments.report, result, arguments.anchors)
    for sentence in summarise(result):
        print(printable(sentence), flush=True)
    if arguments.report:
        say(f'wrote {arguments.report}')
    return 0
