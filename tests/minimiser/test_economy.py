"""Easy problems do not pay for the safeguards that hard ones need."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import lsq_linear

import lmsolve as lm
from benchmarks import nist
from lmsolve._minimiser import workspace


@pytest.fixture
def steps(monkeypatch):
    """The steps that the solver asks for. A test may give them a `resolution`."""

    class Steps(list):
        resolution, route = 0.0, "recorded"

        def choose(self, *arguments):
            self.method = Minimiser(*arguments)
            return self

        def solve(self, model, damping):
            step = self.method.solve(model, damping)
            if resolution := self.resolution * 0.5 * np.sum((model.residual + step.jvp) ** 2):
                step = step._replace(gap=resolution, resolution=resolution)
            self.append(step)
            return step

    Minimiser, recorded = workspace.Portfolio, Steps()
    monkeypatch.setattr(workspace, "Portfolio", recorded.choose)
    return recorded


@pytest.mark.parametrize("resolution", [0.0, 1e-7])
def test_linear_residuals_cost_one_subproblem(steps, resolution, rng):
    A, b = rng.standard_normal((90, 60)), rng.standard_normal(90)
    steps.resolution = resolution
    result = lm.solve_constrained(lambda x: A @ x - b, np.full(60, 1e-6), lambda x: A)
    assert result.success
    assert result.cost == pytest.approx(lsq_linear(A, b).cost, rel=1e-10)
    assert (len(steps), result.nfev) == (1, 2)


def test_a_promise_within_the_resolution_is_convergence(steps, rng):
    b, steps.resolution = rng.standard_normal(120), 1e-7
    result = lm.solve_constrained(lambda x: np.r_[x + 0.1 * x**3, x] - b, np.ones(60))
    assert result.status is lm.Status.FTOL
    assert "resolves" in result.message


def test_a_large_problem_with_idle_variables_takes_few_calls():
    n = 20_000
    J = sp.diags_array(1.0 * (np.arange(n) % 2), format="csr")
    result = lm.solve_constrained(lambda x: J @ x - 2, np.ones(n), lambda x: J)
    assert result.success
    assert result.nfev < 10
    assert "x[0], x[2]" in result.message


def test_a_far_start_gets_the_remedies_from_its_first_step(data_dir):
    problem = next(each for each in nist.load(data_dir) if each.name == "MGH10")
    result = lm.solve_constrained(
        lambda p: problem.model(problem.x, *p) - problem.y, problem.starts[0]
    )
    assert nist.digits(result.x, problem.certified) >= 6
    assert result.nfev <= 300  # The other valley takes over a thousand.
