"""Read ``state_file`` at the start, and keep it current. This module needs no ROS."""

from __future__ import annotations

import math
import os
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation.live.saved_state import SavedState, Uncertain
from empirical_kf.estimation.notices import Notices
from empirical_kf.files.atomic import check_writable, write_text
from empirical_kf.files.state_files import NotOursError, SetUp, load_state, state_to_text
from empirical_kf.files.text import as_path

#: A parked robot spares its flash memory: it writes this often (s), or once it has moved or
#: turned this far (m, rad).
_PARKED_PERIOD, _MOVED, _TURNED = 60.0, 0.1, 0.03


class StateKeeper:
    """Writes in a thread of its own, since a card may take a tenth of a second to flush."""

    #: How often `keep` is meant to be called, s.
    PERIOD = 1.0

    def __init__(self, path: str, notices: Notices, inform: Callable[[str], object]) -> None:
        self._path, self._notices, self._inform = as_path(path), notices, inform
        self._is_ours = True
        self._kept, self._due = SavedState(), -math.inf
        self._writer = ThreadPoolExecutor(1)
        self._writing: Future[None] | None = None

    def load(self, set_up: SetUp) -> SavedState | None:
        """Return the last run's state, or say why there is none. Raise if none could be written."""
        path = self._path
        check_writable(path)
        if not path.exists():
            self._inform(f'{path} does not exist yet; the state will be kept there')
            return None
        try:
            saved, same_model = load_state(path, set_up)
        except NotOursError as error:
            self._is_ours = False
            self._notices.problem(
                'state file',
                f'{error}, so it is ignored and no state is kept; give state_file another name',
            )
            return None
        except EmpiricalKfError as error:
            aside = path.with_name(f'{path.name}.ignored')
            os.replace(os.path.realpath(path), aside)
            self._notices.say('old state', f'{error}; it is ignored, and was moved to {aside}')
            return None
        but = '' if same_model else ', but not its calibration, which was for another model'
        self._inform(f'took up the state in {path}{but}')
        return saved

    def keep(self, saved: SavedState, set_up: SetUp, last: bool = False) -> None:
        """Write a state if it is news, or if it is the ``last`` of the run."""
        if not self._is_ours or (self._writing and not (last or self._writing.done())):
            return
        self._collect()
        now, kept = time.monotonic(), self._kept
        moved = _differ(saved.position, kept.position, _MOVED)
        if last or moved or now > self._due or _differ(saved.yaw, kept.yaw, _TURNED):
            self._kept, self._due = saved, now + _PARKED_PERIOD
            self._writing = self._writer.submit(
                write_text, self._path, state_to_text(saved, set_up)
            )

    def close(self) -> None:
        """Wait until all is written."""
        self._collect()
        self._writer.shutdown()

    def _collect(self) -> None:
        writing, self._writing = self._writing, None
        if writing and (error := writing.exception()):
            self._due = -math.inf
            self._notices.problem('state file', f'the state is not being kept: {error}')
        elif writing:
            self._notices.resolved('state file')


def _differ(first: Uncertain | None, second: Uncertain | None, limit: float) -> bool:
    if first is None or second is None:
        return first is not second
    return math.dist(first.value, second.value) > limit
