"""The arithmetic of the filter, in NumPy (`reference`) and in Cython (`_compiled`).

A kernel holds no policy. It applies events until one needs a decision, and hands that one back.
"""

from __future__ import annotations

import importlib
import os

from empirical_kf.estimation.kernel.reference import Kernel as ReferenceKernel

Kernel = ReferenceKernel
if os.environ.get('EMPIRICAL_KF_PURE_PYTHON', '0') in ('', '0'):
    try:
        Kernel = importlib.import_module(f'{__name__}._compiled').Kernel  # type: ignore[misc]
    except ImportError:
        Kernel = ReferenceKernel  # type: ignore[misc]

#: Whether the Cython kernel is in use.
COMPILED = Kernel is not ReferenceKernel
