"""Random expression trees and sets, against cvxpy's own solve. `random_sets` runs more seeds."""

import pytest

from tests.cvxpy_sets.random_sets import compare

SEEDS_PER_TEST = 50


@pytest.mark.parametrize("first", [0, SEEDS_PER_TEST])
def test_a_random_set_means_what_it_means_to_cvxpy(first):
    outcomes = [compare(seed) for seed in range(first, first + SEEDS_PER_TEST)]
    disagreements = [report for verdict, report in outcomes if verdict == "disagrees"]
    assert not disagreements, "\n".join(disagreements)
    skipped = [report for verdict, report in outcomes if verdict == "skipped"]
    assert len(skipped) <= 2, "\n".join(["cvxpy should seldom refuse or fail:", *skipped])
