"""Mark some cases of a parametrised test as slow."""

import pytest


def slow_where(condition, cases):
    return [pytest.param(case, marks=[pytest.mark.slow] * condition(case)) for case in cases]
