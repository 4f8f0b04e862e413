"""The parts of the default method that last from one descent to the next."""

from lmsolve._linalg.choice import Algebra, choose_algebra
from lmsolve._methods.diagnosis import JacobianWatch
from lmsolve._methods.modeller import Modeller
from lmsolve._methods.noise import Noise
from lmsolve._methods.optimality import Optimality
from lmsolve._methods.run import Run
from lmsolve._methods.stopping import Tolerances
from lmsolve._programs.choice import Minimiser
from lmsolve._programs.program import Stepper
from lmsolve._residuals.operators import OperatorReader
from lmsolve._types import Array, Matrix


class Workspace:
    def __init__(self, run: Run, x_scale: Array | None) -> None:
        self.run = run
        self.algebra = _algebra(run.here.jacobian)
        self.stepper: Stepper = run.region.stepper(self.algebra.system) or Minimiser(run.region)
        self.modeller = Modeller(self.algebra, run, x_scale)
        self.noise = Noise(run)
        self.optimality = Optimality(run, self.noise)
        self.tolerances = Tolerances(run, self.modeller, self.noise)
        self.jacobian_watch = JacobianWatch(run)
        self.newton_route = ""


def _algebra(jacobian: Matrix) -> Algebra:
    reader = OperatorReader()
    if (matrix := reader.first(jacobian)) is None:
        return choose_algebra(jacobian)
    algebra = choose_algebra(matrix)
    return algebra._replace(stored=lambda each: algebra.stored(reader(each)))
