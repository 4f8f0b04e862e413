"""Each simulated model means the same to lmsolve, to its peers and to its judge."""

import sys

import pytest

from benchmarks.data import Unavailable
from benchmarks.models import constrained, constrained_more, simulated
from benchmarks.suites import models

TINY = {
    simulated.global_fit: {"curves": 5},
    simulated.kinetics: {"wavelengths": 5},
    simulated.errors_in_x: {"points": 40},
    simulated.combustion: {"side": 6},
    simulated.arm: {},
    simulated.dense_layer: {"n": 10},
    simulated.sensor_network: {"sensors": 20},
    simulated.diode_mesh: {"side": 6},
    simulated.exam_marks: {"pupils": 20},
    simulated.river_plume: {"side": 10},
    constrained.predator_prey: {"steps": 60},
    constrained.parking: {"steps": 20},
    constrained_more.drone_path: {"steps": 20},
    constrained_more.reactor: {"steps": 60},
    constrained_more.cable: {"links": 60},
}
# Without the constraints' curvature, IPOPT may not converge on these. The race allows for that.
CURVED = constrained_more.drone_path, constrained_more.cable


@pytest.mark.parametrize("build", TINY, ids=lambda build: build.__name__)
def test_lmsolve_and_the_peers_agree_on_a_model(build):
    model = build(**TINY[build])
    (judge, of_peer), ours = models.judges(model), models.solve(model)
    assert judge(ours) == ""
    assert judge(model.x0) != ""
    if build in CURVED:
        del model.peers["IPOPT, Gauss-Newton"]
    for name, peer in (model.peers | model.floors).items():
        try:
            assert of_peer(peer()) == "", name
        except Unavailable as reason:
            pytest.skip(str(reason))
        assert judge(ours) == "", name


@pytest.mark.parametrize(
    ("build", "peer", "module"),
    [
        (simulated.errors_in_x, "ODRPACK", "odrpack"),
        (constrained.parking, "IPOPT, L-BFGS", "cyipopt"),
        (constrained.parking, "CasADi", "casadi"),
    ],
)
def test_a_missing_peer_says_how_to_get_it(build, peer, module, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    model = build(**TINY[build])
    with pytest.raises(Unavailable, match=f"pip install {module}"):
        (model.peers | model.floors)[peer]()
