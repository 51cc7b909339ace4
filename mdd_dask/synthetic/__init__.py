"""Surveys with a known answer, and the score of an estimate against that answer."""

from mdd_dask.synthetic.accuracy import node_scores, score, scores
from mdd_dask.synthetic.field_file import write_segy
from mdd_dask.synthetic.spoiling import spoil
from mdd_dask.synthetic.surveys import node_survey, ocean_bottom, rolling_spread, subsalt

__all__ = [
    "node_scores",
    "node_survey",
    "ocean_bottom",
    "rolling_spread",
    "score",
    "scores",
    "spoil",
    "subsalt",
    "write_segy",
]
