"""Tolerances and sizes that mean the same in several places."""

# Sizes

# With so few, a model is a parametric one: calls and factors are cheap, and plateaus are common.
FEW_VARIABLES = 100
# Up to so many, a model starts with short steps, which keep it off plateaus.
CAUTIOUS_VARIABLES = 50
# Up to so many, a dense factor or a dense QP costs less than any sparse bookkeeping or estimate.
DENSE_VARIABLES = 200

# Shares of the cost

MOST_EXCESS = 5e-6  # What a success may leave, unless `ftol` is looser.
NO_GAIN = 1e-9  # The errors of differences can promise this much, and not deliver it.
TIGHT_FTOL = 1e-13  # Below this the cost cannot tell points apart, but the gradient still can.

# Residuals and their derivatives

LINEAR_MISS = 1e-6  # Linear residuals miss their model's forecast by a smaller share than this.
ABOVE_NOISE = 10  # A change of so many times the noise or the rounding is a real one.
# A time stamp is far larger than the scale on which it acts. So the size of a variable counts for
# no more than so many times the first residuals.
MOST_EFFECT = 1e4
# The Jacobian's relative error, as inversion magnifies it, up to which a covariance is trusted.
COVARIANCE_ERROR = 2e-4

# Linear rows

EQUALITY_GUARANTEE = 1e-12  # How closely `fun` sees an equality hold, relative to its terms.
EQUALITY_TOLERANCE = 2e-13  # The aim, which leaves room for a user's own sum.
GRAM_FLOOR = 1e-12  # Added to a Gram matrix, beside its diagonal, since rows may be dependent.
CANCELLED = 1e-11  # A sum of a solver's figures that is this small, beside its terms, is zero.
FAR_SIDE = 1e7  # In a program of size 1, a side beyond this only spoils an interior-point method.
TOUCHING = 1e-6  # Of a row's terms: a solver may end this far from a limit that holds it.
