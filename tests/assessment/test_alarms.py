"""Tables that should not be taken at their word."""

import numpy as np
import pytest

import diffpop as dp
from diffpop.assessment.alarms import surge_in_deaths
from diffpop.inference.forecasting import recorded_death_rate

YEARS = np.arange(2014, 2021)
COUNTS = [210, 224, 236, 251, 249, 268, 250]


def surge(poached):
    surveys = dp.Surveys(YEARS, COUNTS, mortalities=[6, 5, 7, 6, 8, 7, 9], poached=poached)
    return surge_in_deaths(surveys, recorded_death_rate(surveys))


def test_a_wave_of_poaching():
    assert surge([1, 0, 2, 3, 1, 12, 35]) == (1, pytest.approx(44 / 268, rel=0.05))
    assert surge([1, 0, 2, 3, 1, 0, 4]) is None
