"""Find the anchors from ranges. See docs/survey.md."""

from empirical_kf.survey.inputs import AnchorRanges, Known
from empirical_kf.survey.result import Survey
from empirical_kf.survey.surveying import survey

__all__ = ['AnchorRanges', 'Known', 'Survey', 'survey']
