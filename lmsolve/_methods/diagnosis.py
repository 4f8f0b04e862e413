"""Find out whether the user's Jacobian is wrong."""

import numpy as np

from lmsolve._methods.workspace import Workspace


def misses_a_slope(work: Workspace) -> bool:
    """Whether the residuals respond in proportion to variables whose columns say they do not."""
    run, is_dead = work.run, work.modeller.dead_columns()
    if run.objective.differences is not None or not is_dead.any():
        return False
    here = run.here
    for way in 1e-4, -1e-4:
        move = run.region.project(here.x + way * is_dead * work.modeller.sizes).x - here.x
        whole, half = (
            run.evaluate(run.region.settle(here.x + share * move)).f
            - here.f
            - here.jacobian @ (share * move)
            for share in (1.0, 0.5)
        )
        if np.linalg.norm(whole) > max(
            10 * np.linalg.norm(whole - 2 * half), 1e-8 * np.linalg.norm(here.f)
        ):
            return True
    return False
