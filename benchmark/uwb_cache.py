"""The peers' estimates on the real sets, kept on disk because tuning them is slow."""

from __future__ import annotations

import hashlib
import os
from pathlib import Path

import numpy as np

from benchmark.peers import PEERS
from benchmark.uwb_cases import Case, track_folders
from empirical_kf.estimation import Estimates

SOURCE = Path(__file__).resolve().parent / 'peers'
CACHE = SOURCE.parents[1] / 'build' / 'peers'
_PARTS = ('time', 'position', 'position_covariance')


def peer_estimates(peer: str, case: Case, develop: bool = False) -> list[Estimates]:
    """Return a tuned peer's estimates on each verifying run of a real set."""
    path = CACHE / f'{case.name}-{peer.replace(" ", "_")}-{_key(case, develop)}.npz'
    if not path.exists():
        runs = map(PEERS[peer](case.learning, case.tag_height), case.verifying)
        CACHE.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(f'.{os.getpid()}.npz')
        np.savez(draft, *(getattr(run, part) for run in runs for part in _PARTS))
        draft.replace(path)
    with np.load(path) as stored:
        arrays = (stored[f'arr_{index}'] for index in range(len(stored.files)))
        return [Estimates(**{part: next(arrays) for part in _PARTS}) for _ in case.verifying]


def _key(case: Case, develop: bool) -> str:
    """Hash the peers' source, and the set's height, split and files."""
    learning, verifying = track_folders(case.name, develop)
    digest = hashlib.sha256(repr((case.tag_height, len(learning))).encode())
    tables = [path for folder in learning + verifying for path in sorted(folder.glob('*.csv'))]
    for path in sorted(SOURCE.glob('*.py')) + tables:
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]
