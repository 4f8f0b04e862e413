"""A large square system takes Newton's step first, and the damped one where that fails."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import brentq, lsq_linear
from scipy.sparse.linalg import spsolve

import lmsolve as lm

N = 300
LINE = sp.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(N, N), format="csr")
with_and_without_fatol = pytest.mark.parametrize("fatol", [1e-8, None])


def planted(root):
    """Return a system with kinks that has this one root, and its Jacobian."""

    def terms(x):
        return LINE @ x + x**3 + 0.5 * np.abs(x - 0.5)

    def jac(x):
        return LINE + sp.diags_array(3 * x**2 + 0.5 * np.sign(x - 0.5))

    return lambda x: terms(x) - terms(root), jac


def clipped_newton(fun, jac, x, fatol, lb=-np.inf, ub=np.inf):
    """Return the root, and the number of steps to it."""
    for steps in range(100):
        if np.linalg.norm(f := fun(x)) <= fatol:
            return x, steps
        x = np.clip(x - spsolve(sp.csc_array(jac(x)), f), lb, ub)
    raise AssertionError("The reference did not converge.")


@with_and_without_fatol
@pytest.mark.parametrize("has_jac", [True, False])
def test_a_root_on_its_bounds_takes_newtons_number_of_steps(fatol, has_jac, rng):
    root, x0 = rng.uniform(-0.3, 1.3, N).clip(0, 1), np.full(N, 0.9)
    fun, jac = planted(root)

    def guarded(x):
        assert 0 <= x.min() <= x.max() <= 1
        return fun(x)

    result = lm.solve_constrained(guarded, x0, jac if has_jac else "2-point", (0, 1), fatol=fatol)
    assert result.success
    assert "Newton" in result.route
    assert_allclose(result.x, root, atol=1e-7)
    assert result.nit <= clipped_newton(fun, jac, x0, 1e-8, 0, 1)[1] + 2


@with_and_without_fatol
@pytest.mark.parametrize("keeps_their_rows", [True, False])
def test_fixed_variables_stay_fixed(fatol, keeps_their_rows, rng):
    root, is_fixed = rng.random(N), np.arange(N) % 10 == 0
    (fun, jac), rows = planted(root), np.flatnonzero(~is_fixed | keeps_their_rows)
    lb, ub = np.where(is_fixed, root, 0), np.where(is_fixed, root, 1)
    result = lm.solve_constrained(
        lambda x: fun(x)[rows], (lb + ub) / 2, lambda x: jac(x)[rows], (lb, ub), fatol=fatol
    )
    assert result.success
    assert "Newton" in result.route
    assert_array_equal(result.x[is_fixed], root[is_fixed])
    assert_allclose(result.x, root, atol=1e-7)
    assert result.nit <= 15


@with_and_without_fatol
def test_with_no_root_in_the_box_the_answer_is_the_best_fit(fatol, rng):
    b = LINE @ rng.uniform(-0.5, 1.5, N)
    result = lm.solve_constrained(
        lambda x: LINE @ x - b, np.full(N, 0.5), lambda x: LINE, (0, 1), fatol=fatol
    )
    assert result.success if fatol is None else result.status is lm.Status.NO_ROOT
    assert result.cost == pytest.approx(lsq_linear(LINE, b, (0, 1), tol=1e-12).cost, rel=1e-7)


@with_and_without_fatol
def test_with_no_root_anywhere_the_answer_is_the_best_fit(fatol, rng):
    result = lm.solve_constrained(
        lambda x: x**2 + 1,
        rng.uniform(1, 2, N),
        lambda x: sp.diags_array(2 * x),
        fatol=fatol,
        max_nfev=100,
    )
    assert result.success if fatol is None else result.status is lm.Status.NO_ROOT
    assert result.cost == pytest.approx(N / 2, rel=1e-6)


@with_and_without_fatol
def test_a_jacobian_that_is_singular_everywhere(fatol, rng):
    """Only the differences of potentials on a ring matter."""
    D = sp.csr_array(sp.eye_array(N) - sp.eye_array(N, k=1) - sp.eye_array(N, k=1 - N))
    root = 0.5 * rng.standard_normal(N)
    result = lm.solve_constrained(
        lambda x: D.T @ (np.sinh(D @ x) - np.sinh(D @ root)),
        np.zeros(N),
        lambda x: D.T @ sp.diags_array(np.cosh(D @ x)) @ D,
        fatol=fatol,
    )
    assert result.success
    assert_allclose(D @ result.x, D @ root, atol=1e-6)


@with_and_without_fatol
def test_a_start_from_which_newtons_method_diverges(fatol):
    result = lm.solve_constrained(
        lambda x: np.arctan(x) - 0.1 * np.exp(-(x**2)),
        np.linspace(3, 5, N),
        lambda x: sp.diags_array(1 / (1 + x**2) + 0.2 * x * np.exp(-(x**2))),
        fatol=fatol,
    )
    assert result.success
    assert_allclose(result.x, brentq(lambda x: np.arctan(x) - 0.1 * np.exp(-x * x), 0, 1), 1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_substrate_in_a_biofilm(seed):
    """Diffusion with an uptake that saturates, and has a pole just below the bound."""
    n, half = 20, 5e-4
    grid = np.arange(1, n + 1) / n
    steps = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))
    closed, inflow = n**2 * steps.T @ steps, np.r_[n**2, np.zeros(n - 1)]
    diffusion = sp.kronsum(closed, closed + sp.diags_array(inflow), format="csr")
    is_film = (grid[:, None] > 0.7 + 0.1 * np.sin(9 * grid)).ravel()
    biomass = np.random.default_rng(seed).uniform(14, 16) * is_film

    def balance(c):
        return diffusion @ c - inflow.repeat(n) + biomass * c / (c + half)

    def slopes(c):
        return diffusion + sp.diags_array(biomass * half / (c + half) ** 2)

    root, count = clipped_newton(balance, slopes, np.ones(n * n), 1e-6, lb=0)
    result = lm.solve_constrained(balance, np.ones(n * n), slopes, (0, np.inf), fatol=1e-6)
    assert result.success
    assert_allclose(result.x, root, atol=1e-6)
    assert result.njev <= count + 3


@with_and_without_fatol
@pytest.mark.parametrize("seed", range(3))
def test_water_mains_with_idle_pipes(seed, fatol):
    """A pipe with no flow has no slope of friction, and the rows differ greatly in size."""
    rng, side = np.random.default_rng(seed), 12
    nodes = np.arange(side**2).reshape(side, side)
    is_laid = (rng.random((side - 1, side)) < 0.3) | (np.arange(side) == 0)
    tails = np.r_[nodes[:, :-1].ravel(), nodes[:-1][is_laid]]
    heads = np.r_[nodes[:, 1:].ravel(), nodes[1:][is_laid]]
    m, n = len(tails), side**2
    joins = sp.csr_array(np.eye(n)[tails] - np.eye(n)[heads])
    resistance = 10 ** rng.uniform(1.5, 4.5, m) / np.where(tails % side, 1, 30)
    demand = rng.uniform(0, 3e-4, n - 1) * (rng.random(n - 1) < 0.6)
    start, inner = np.r_[np.full(m, 1e-3), np.full(n - 1, 60.0)], joins[:, 1:]

    def balances(z):
        losses = resistance * z[:m] * np.abs(z[:m]) ** 0.852
        return np.r_[losses - joins @ np.r_[60, z[m:]], inner.T @ z[:m] + demand]

    def slopes(z, least=0.0):
        friction = np.maximum(1.852 * resistance * np.abs(z[:m]) ** 0.852, least)
        return sp.block_array([[sp.diags_array(friction), -inner], [inner.T, None]]).tocsc()

    root, count = clipped_newton(balances, lambda z: slopes(z, 1e-4), start, 1e-8)
    result = lm.solve_constrained(balances, start, slopes, fatol=fatol)
    assert result.success
    assert_allclose(result.x[m:], root[m:], atol=1e-5)
    assert result.njev <= 3 * count


@with_and_without_fatol
def test_a_free_boundary_may_march_for_many_steps(fatol):
    """A string over an obstacle, whose contact shrinks by one node at each of Newton's steps."""
    n = 150
    obstacle = 0.2 - (np.linspace(-1, 1, n + 2)[1:-1]) ** 2
    stiffness = n**2 * sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n), format="csr")

    def fun(x):
        return np.minimum(stiffness @ x, x - obstacle)

    def jac(x):
        is_free = 1.0 * (stiffness @ x < x - obstacle)
        return sp.diags_array(is_free) @ stiffness + sp.diags_array(1 - is_free)

    root, steps = clipped_newton(fun, jac, obstacle, 1e-8, -1)
    result = lm.solve_constrained(fun, obstacle, jac, (-1, np.inf), fatol=fatol)
    assert_allclose(result.x, root, atol=1e-8)
    assert 20 < result.njev <= steps + 3
