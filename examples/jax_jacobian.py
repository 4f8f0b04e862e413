"""Let JAX differentiate a simulation: fit an epidemic's rates to its daily cases. Needs JAX."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import least_squares

from lmsolve import Linear, solve_constrained

jax.config.update("jax_enable_x64", True)
POPULATION, DAYS, LARGEST_RATIO = 1e5, 120, 2.4


def daily_cases(x):
    contact, recovery, first_infected = x

    def day(state, _):
        susceptible, infected = state
        new = susceptible * -jnp.expm1(-contact * infected / POPULATION)
        return (susceptible - new, infected + new - recovery * infected), new

    return jax.lax.scan(day, (POPULATION - first_infected, first_infected), length=DAYS)[1]


reported = np.random.default_rng(0).poisson(daily_cases(np.array([0.3, 0.12, 20.0])))


@jax.jit
def residuals(x):
    return (daily_cases(x) - reported) / jnp.sqrt(reported + 1.0)


# Each case is known to cause at most 2.4 others: contact <= 2.4 * recovery.
result = solve_constrained(
    residuals,
    [0.4, 0.2, 5.0],
    jax.jit(jax.jacfwd(residuals)),
    bounds=(0, [2, 1, 1000]),
    constraints=Linear([1, -LARGEST_RATIO, 0], ub=0),
)
print("contact {:.4f}, recovery {:.4f}, first infected {:.1f}".format(*result.x))
print(f"{result.nfev} simulations and {result.njev} Jacobians")


# The limit binds, so SciPy must find the same point with the contact rate eliminated.
def on_the_limit(free):
    return np.r_[LARGEST_RATIO * free[0], free]


reference = least_squares(lambda free: residuals(on_the_limit(free)), [0.12, 20], ftol=1e-14)
assert result.success, result.message
np.testing.assert_allclose(result.x, on_the_limit(reference.x), rtol=1e-5)
