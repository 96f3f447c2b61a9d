"""The job of `assess`: how many animals can be removed each year, and the report that says so."""

from diffpop.assessment.candidates import Candidate, Noise
from diffpop.assessment.findings import Change, Verdict
from diffpop.assessment.futures import Turnover
from diffpop.assessment.job import assess
from diffpop.assessment.outlook import Monitoring, Outcome
from diffpop.assessment.report import Assessment
from diffpop.assessment.settings import Settings

__all__ = [
    "Assessment",
    "Candidate",
    "Change",
    "Monitoring",
    "Noise",
    "Outcome",
    "Settings",
    "Turnover",
    "Verdict",
    "assess",
]
