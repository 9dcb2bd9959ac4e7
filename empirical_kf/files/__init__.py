"""Read and write recordings, models and estimates. See docs/files.md."""

from empirical_kf.files.model_files import (
    is_model_parameter,
    load_model,
    model_from_parameters,
    model_from_text,
    model_to_text,
    save_model,
)
from empirical_kf.files.points import read_anchors, read_tags
from empirical_kf.files.recordings import read_recording, read_truth
from empirical_kf.files.residuals import read_residuals
from empirical_kf.files.settings import read_settings
from empirical_kf.files.tables.poses import read_estimates
from empirical_kf.files.tables.writing import write_estimates, write_track, write_tum

__all__ = [
    'is_model_parameter',
    'load_model',
    'model_from_parameters',
    'model_from_text',
    'model_to_text',
    'read_anchors',
    'read_estimates',
    'read_recording',
    'read_residuals',
    'read_settings',
    'read_tags',
    'read_truth',
    'save_model',
    'write_estimates',
    'write_track',
    'write_tum',
]
