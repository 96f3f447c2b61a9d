"""Matrix tests run in float64 unless they turn it off."""

from types import SimpleNamespace

import numpy as np
import pytest

from diffpop import datasets


@pytest.fixture(autouse=True)
def _float64(x64):
    return x64


@pytest.fixture(scope="session")
def great_fish():
    """The two Great Fish River matrices, their six stages, and the herd of December 1998."""
    mm1, mm2 = datasets.load("great_fish_mm1"), datasets.load("great_fish_mm2")
    groups = {}
    for name in mm1.stages:
        groups.setdefault(name[:2], []).append(name)
    herd = np.array([1, 0, 4, 0, 0, 1, 4, 6, 8, 2, 1, 0, 2, 1, 1, 3, 4, 4])
    return SimpleNamespace(mm1=mm1, mm2=mm2, groups=groups, herd=herd)
