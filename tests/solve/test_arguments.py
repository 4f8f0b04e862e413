"""Untidy input gives the clean result, and bad input a clear error."""

import multiprocessing
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import lmsolve as lm
from tests.problems import START, decay, decay_jac, rosenbrock

SCHEMES = ["2-point", "3-point", "cs"]


def read_only(values):
    array = np.array(values, dtype=float)
    array.flags.writeable = False
    return array


def strided(values):
    return np.repeat(np.array(values, dtype=float), 2, axis=-1)[..., ::2]


def labelled(values):
    index = np.arange(len(values))[::-1]
    return (pd.Series if np.ndim(values) == 1 else pd.DataFrame)(values, index)


def listed(values):
    return np.asarray(values).tolist()


def big_endian(values):
    return np.array(values, dtype=">f8")


def fitted(form, jac):
    return lm.solve_constrained(
        lambda p: form(decay(p)),
        form([1, 1, 0]),
        jac or (lambda p: form(decay_jac(p))),
        (form([0, 0, 0]), form([9, 9, 9])),
        x_scale=form([1, 2, 1]),
        constraints=lm.Linear(form([[1, 1, 1]]), ub=form([3])),
    )


@pytest.mark.parametrize("jac", [None, "2-point"])
@pytest.mark.parametrize("form", [listed, read_only, strided, labelled, big_endian])
def test_any_array_like_gives_the_same_result(form, jac):
    result = fitted(form, jac)
    assert result.x == pytest.approx(fitted(read_only, jac).x, rel=1e-9)
    assert type(result.x) is type(result.fun) is type(result.jac) is np.ndarray


def untidy(function):
    buffers = {}

    def call(x):
        value = function(x)
        out = buffers.setdefault(value.dtype, np.empty_like(value))
        out[...], x[:] = value, np.nan
        return out

    return call


@pytest.mark.parametrize("constraints", [None, lm.Simplex(3)])
@pytest.mark.parametrize(
    "given",
    [{"jac": jac} for jac in (*SCHEMES, decay_jac)]
    + [{"workers": map}, {"jac_sparsity": np.ones((30, 3))}],
)
def test_functions_may_reuse_their_buffers_and_write_into_x(given, constraints):
    clean = lm.solve_constrained(decay, START, constraints=constraints, **given)
    given = {name: untidy(v) if v is decay_jac else v for name, v in given.items()}
    result = lm.solve_constrained(
        untidy(decay), START, constraints=constraints, callback=lambda x: x.fill(0), **given
    )
    assert np.array_equal(result.x, clean.x)
    assert np.array_equal(result.fun, clean.fun)


@pytest.mark.parametrize("form", [np.array, sp.csr_array])
@pytest.mark.parametrize("x0", [[0.0, 0.0], [3.0, 3.0]])
def test_the_result_shares_no_memory_with_the_caller(x0, form):
    x0, lb, out, J = read_only(x0), read_only([0, 0]), np.empty(2), form(np.eye(2))
    result = lm.solve_constrained(lambda x: np.add(x, 1, out=out), x0, lambda x: J, (lb, 5))
    ours = [result.x, result.fun, result.grad, np.asarray(result.jac.data)]
    for k, array in enumerate(ours):
        assert array.flags.writeable
        others = x0, lb, out, np.asarray(J.data), *ours[:k]
        assert not any(np.shares_memory(array, other) for other in others)


def test_a_result_pickles():
    result = lm.solve_constrained(lambda p: decay(p), START, constraints=lm.Ball())
    copy = pickle.loads(pickle.dumps(result))
    assert copy.status is result.status
    assert copy.history == result.history
    assert np.array_equal(copy.jac, result.jac)
    assert "message" in repr(copy)


@pytest.mark.parametrize("kind", [StopIteration, ValueError, np.linalg.LinAlgError, RuntimeError])
@pytest.mark.parametrize(
    "given",
    [{"jac": jac, "workers": workers} for jac in SCHEMES for workers in (None, map)]
    + [{"jac_sparsity": np.ones((30, 3))}, {"constraints": lm.Ball(2)}, {"fatol": 0.0}],
)
def test_an_exception_passes_through_whenever_it_is_raised(given, kind):
    error = kind("the model broke")
    for last_call in 1, 2, 3, 5, 8, 13:

        def fun(p, calls=iter(range(1, 99)), last_call=last_call):  # noqa: B008
            if next(calls) == last_call:
                raise error
            return decay(p)

        with pytest.raises(kind) as caught:
            lm.solve_constrained(fun, START, **given)
        assert caught.value is error


@pytest.mark.parametrize("name", ["jac", "loss", "callback"])
def test_exceptions_of_the_other_functions_pass_through(name):
    with pytest.raises(ZeroDivisionError):
        lm.solve_constrained(decay, START, **{name: lambda x: 1 / 0})


def stops_off_the_start(p):
    if tuple(p) != START:
        raise StopIteration("in a worker")
    return decay(p)


def test_worker_processes_pass_on_exceptions_and_end_with_the_solve():
    before = multiprocessing.active_children()
    with pytest.raises(StopIteration, match="in a worker"):
        lm.solve_constrained(stops_off_the_start, START, workers=2)
    assert set(multiprocessing.active_children()) <= set(before)


def test_threads_do_not_disturb_each_other():
    shared = lm.Linear([[1, 1, 1], [1, -1, 0]], ub=[2.5, 1])

    def solve(k):
        return lm.solve_constrained(decay, START, constraints=[shared, lm.Ball()][k % 2]).x

    with ThreadPoolExecutor(4) as pool:
        assert np.array_equal(list(pool.map(solve, range(4))), list(map(solve, range(4))))


def test_solves_nest():
    def cube_root(a):
        return lm.solve_constrained(lambda y: y**3 - a, 1.0, lambda y: 3 * y**2, fatol=1e-14).x

    assert lm.solve_constrained(lambda a: cube_root(a) - 1.5, 2.0).x == pytest.approx(1.5**3)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("constraints", [None, lm.NonNegative(), lm.Simplex(3), lm.Ball()])
@pytest.mark.parametrize("given", [{}, {"workers": map}, {"jac": decay_jac}])
def test_only_the_users_code_feels_their_errstate(given, constraints):
    states = []

    def fun(p):
        states.append(np.geterr())
        return decay(p)

    def loss(z):
        states.append(np.geterr())
        return [z, np.ones_like(z), np.zeros_like(z)]

    with np.errstate(all="raise"):
        result = lm.solve_constrained(fun, [0, 0, 0], loss=loss, constraints=constraints, **given)
        states.append(np.geterr())
    assert result.success
    assert all(set(state.values()) == {"raise"} for state in states)


@pytest.mark.parametrize("constraints", [None, lm.Simplex()])
def test_dense_differences_too_large_for_memory_are_refused_soon(constraints):
    calls = []

    def fun(x):
        calls.append(None)
        return x - 1e9 * (x @ x) - 1

    with pytest.raises(MemoryError, match=r"GB of memory. Pass `jac_sparsity`"):
        lm.solve_constrained(fun, np.zeros(200_000), constraints=constraints)
    assert len(calls) <= 300  # The search for a pattern.


def test_a_very_wide_dense_jacobian_needs_no_square_matrix_under_constraints(rng):
    A = rng.standard_normal((2, 100_000))
    result = lm.solve_constrained(
        lambda x: A @ x - 1, np.zeros(100_000), lambda x: A, (0, 1), fatol=1e-9
    )
    assert result.success


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"fun": 3}, "`fun` must be a function"),
        ({"fun": lambda x: None}, "returned None"),
        ({"fun": lambda x: []}, "non-empty"),
        ({"fun": lambda x: x if x[0] == 2 else x + 1j}, "must be real"),
        ({"fun": lambda x: x + 1j, "jac": "cs"}, "needs real residuals"),
        ({"fun": lambda x: x * np.nan}, r"not finite.*`fun\(x0\)`"),
        ({"fun": lambda x: np.ma.array(x, mask=True)}, "is masked"),
        ({"fun": lambda x: np.ones(2 + (x[0] != 2))}, "must not change"),
        ({"fun": lambda x: x.real, "jac": "cs"}, "complex"),
        ({"x0": []}, "`x0` must be a scalar or"),
        ({"x0": [1, np.nan]}, "`x0` contains NaN"),
        ({"x0": [1, 1j]}, "`x0` must be real"),
        ({"x0": ["a", "b"]}, "`x0` must be an array of real"),
        ({"jac": "4-point"}, "`jac` must be one of"),
        ({"jac": np.eye(2)}, "`jac` must be one of"),
        ({"jac": True}, "must return a pair"),
        ({"jac": lambda x: np.eye(3)}, r"must return \(2, 2\)"),
        ({"jac": lambda x: aslinearoperator(np.eye(3))}, r"must return \(2, 2\)"),
        ({"jac": lambda x: sp.eye_array(2) * 1j}, "must be real"),
        ({"jac": lambda x: np.full((2, 2), np.nan)}, "Jacobian at `x0`"),
        ({"bounds": (0, 1, 2)}, "`bounds` must be a pair"),
        ({"bounds": lm.Box(0, 1)}, "as `constraints`"),
        ({"bounds": ([0, 0, 0], 1)}, "`bounds` has shape"),
        ({"bounds": (None, 1)}, "use -inf or inf"),
        ({"bounds": (1, [2, 0])}, r"no value for x\[1\]"),
        ({"method": "newton"}, "`method` must be one of"),
        ({"ftol": None, "xtol": None, "gtol": None}, "At least one"),
        ({"gtol": [1, 2]}, "`gtol` must be one number"),
        ({"fatol": -1}, "`fatol` must be at least 0"),
        ({"x_scale": 0}, "`x_scale` must be positive"),
        ({"x_scale": "auto"}, "`x_scale` must be one of"),
        ({"loss": "l1"}, "`loss` must be one of"),
        ({"loss": lambda z: z}, "`loss` returned shape"),
        ({"loss": "huber", "f_scale": 0}, "`f_scale` must be positive"),
        ({"diff_step": [1e-3] * 3}, "`diff_step` has shape"),
        ({"tr_solver": "qr"}, "`tr_solver` must be one of"),
        ({"tr_options": {"tol": 1}}, "unknown key 'tol'"),
        ({"jac_sparsity": np.eye(3)}, "`jac_sparsity` has shape"),
        ({"max_nfev": 0}, "`max_nfev` must be None or at least 1"),
        ({"verbose": 3}, "`verbose` must be one of"),
        ({"args": 3}, r"write \(3,\)"),
        ({"kwargs": [1]}, "`kwargs` must be a dict"),
        ({"callback": 3}, "`callback` must be a function"),
        ({"workers": 0}, "`workers` must be"),
        ({"workers": 2, "fun": lambda x: x}, "top of a module"),
        ({"options": {"maxiter": -1}}, "at least 0"),
    ],
)
def test_bad_input_is_named(given, words):
    with pytest.raises((ValueError, TypeError), match=words):
        lm.solve_constrained(**{"fun": rosenbrock, "x0": [2, 2]} | given)


def test_an_unknown_option_is_a_type_error():
    with pytest.raises(TypeError, match="unknown key 'eta'; use maxiter"):
        lm.solve_constrained(rosenbrock, [2, 2], options={"eta": 1})


def test_a_tolerance_below_rounding_warns_at_the_callers_line():
    with pytest.warns(UserWarning, match="`ftol` below the machine epsilon") as caught:
        lm.solve_constrained(rosenbrock, [2, 2], ftol=1e-20)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("F", [lambda x: x * np.nan, lambda x: None, lambda x: np.eye(2), 3])
def test_complementarity_errors_name_its_own_function(F):
    with pytest.raises((ValueError, TypeError), match="`F"):
        lm.solve_complementarity(F, [1, 1])
