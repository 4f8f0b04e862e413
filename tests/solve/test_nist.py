"""NIST's certified regressions, each from both of its starts."""

import numpy as np
import pytest

from benchmarks import nist
from lmsolve import solve_constrained

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning:benchmarks.nist")


@pytest.fixture(scope="module")
def runs(data_dir):
    return [(problem, start) for problem in nist.load(data_dir) for start in problem.starts]


def test_every_run_has_four_digits_at_defaults(runs):
    assert len(runs) == 54
    for problem, start in runs:
        result = solve_constrained(problem.fun, start)
        assert result.success, problem.name
        assert nist.digits(result.x, problem.certified) >= 4, problem.name


def test_exact_jacobians_and_tight_tolerances_give_nine_and_a_half_digits(runs):
    digits = []
    for problem, start in runs:
        result = solve_constrained(
            problem.fun, start, problem.jac, ftol=1e-15, xtol=1e-15, gtol=1e-15
        )
        assert result.success, problem.name
        digits.append(nist.digits(result.x, problem.certified))
    assert np.mean(digits) >= 9.5
