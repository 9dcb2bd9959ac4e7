"""What a fit's report opens with: how accurate the model is, what limits it, and what to do."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from empirical_kf.estimation import Estimates, Recording, Settings
from empirical_kf.learning.result import Fit
from empirical_kf.report.metrics import Errors, amount
from empirical_kf.report.run_summary import summarise_run
from empirical_kf.report.verdict import judge


def judge_fit(
    fit: Fit,
    tracks: Sequence[tuple[Recording, Estimates]],
    errors: Sequence[Mapping[str, Errors]],
    findings: Sequence[str],
    settings: Settings | None,
) -> list[str]:
    """Return three or four sentences, from the longest track if its ``settings`` are known."""
    accuracy = 'No track was replayed with this model, so its accuracy is not known.'
    advice = [
        'What limits it: a model knows only the errors that it was shown.',
        'Next, replay another recording with --model and --report.',
    ]
    if tracks:
        at = int(np.argmax([len(estimates.time) for _, estimates in tracks]))
        recording, estimates = tracks[at]
        accuracy = 'The plots below show how sure the filter is of its track.'
        if settings is not None:
            accuracy, *advice = judge(summarise_run(recording, settings, fit.model), estimates)
        if errors[at]:
            sizes = (f'{amount(part, x.size.mean())} in {part}' for part, x in errors[at].items())
            accuracy = (
                f'On the recording that it learned from, this model is off by {" and ".join(sizes)}'
                ' on average. Expect somewhat more on another.'
            )
    if findings:
        more = f' {len(findings) - 1} more are listed below.' * (len(findings) > 1)
        advice = [f'What limits it: {findings[0]}{more}', 'Next, check that, and fit again.']
    return [accuracy, *advice]
