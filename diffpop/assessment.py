"""What `assess` returns."""

from diffpop.advice.candidates import Candidate, Noise
from diffpop.advice.findings import Change, Verdict
from diffpop.advice.futures import Turnover
from diffpop.advice.outlook import Monitoring, Outcome
from diffpop.advice.settings import Settings
from diffpop.report.assessment import Assessment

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
]
