"""The parts of the default method that last from one descent to the next."""

from lmsolve._linalg.algebra import Algebra, choose_algebra
from lmsolve._minimiser.diagnosis import JacobianWatch
from lmsolve._minimiser.model_builder import ModelBuilder
from lmsolve._minimiser.noise_floor import Noise
from lmsolve._minimiser.optimality import OptimalityProver
from lmsolve._minimiser.run import Run
from lmsolve._minimiser.stopping_tests import StoppingTests
from lmsolve._residuals.operator_reader import OperatorReader
from lmsolve._subproblems.portfolio import Portfolio
from lmsolve._subproblems.subproblem import Stepper
from lmsolve._types import Array, Matrix


class Workspace:
    def __init__(self, run: Run, x_scale: Array | None) -> None:
        self.run = run
        self.algebra = _algebra(run.here.jacobian)
        self.stepper: Stepper = run.region.stepper(self.algebra.system) or Portfolio(run.region)
        self.models = ModelBuilder(self.algebra, run, x_scale)
        self.noise = Noise(run)
        self.optimality = OptimalityProver(run, self.noise)
        self.stopping = StoppingTests(run, self.models, self.noise)
        self.jacobian_watch = JacobianWatch(run)
        self.newton_route = ""


def _algebra(jacobian: Matrix) -> Algebra:
    reader = OperatorReader()
    if (matrix := reader.first(jacobian)) is None:
        return choose_algebra(jacobian)
    algebra = choose_algebra(matrix)
    return algebra._replace(stored=lambda each: algebra.stored(reader(each)))
