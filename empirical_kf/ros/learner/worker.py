"""Learn in another process, which can be ended at once and gives its memory back."""

from __future__ import annotations

import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.ros.learner.jobs import Outcome

Job = Callable[[], Outcome]
# It takes the node's module path, since the working folder may hold another copy of the package.
_PROGRAM = f'import sys; sys.path[:] = sys.argv[1:]; from {__name__} import serve; serve()'


class Worker:
    """Runs the job that ``prepare`` returns. Both happen off the caller's thread."""

    def __init__(self, prepare: Callable[[], Job]) -> None:
        # In a session of its own, so that Ctrl-C reaches only the node, which then ends it.
        self._process = subprocess.Popen(
            [sys.executable, '-c', _PROGRAM, *sys.path],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            start_new_session=True,
        )
        self._outcome = Outcome(None, 'learning ended unexpectedly; the log has the details')
        self._thread = threading.Thread(target=self._converse, args=[prepare], daemon=True)
        self._thread.start()

    def outcome(self) -> Outcome | None:
        """Return the result, or None while the job runs."""
        return None if self._thread.is_alive() else self._outcome

    def stop(self) -> None:
        """End the job."""
        self._process.kill()
        self._thread.join()

    def _converse(self, prepare: Callable[[], Job]) -> None:
        try:
            answer, _ = self._process.communicate(pickle.dumps(prepare()))
            if self._process.returncode == 0:
                self._outcome = pickle.loads(answer)
        finally:
            self._process.kill()
            self._process.wait()


def serve() -> None:
    """Read one job from standard input, and write its outcome to standard output."""
    # The filter comes first when cores are few.
    os.nice(10)
    answer = os.fdopen(os.dup(1), 'wb')
    os.dup2(2, 1)
    try:
        outcome = pickle.load(sys.stdin.buffer)()
    except (EmpiricalKfError, OSError) as error:
        outcome = Outcome(None, str(error))
    with answer:
        pickle.dump(outcome, answer)
