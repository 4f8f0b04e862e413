"""Each example checks its own answer, so running it is the test."""

import runpy
import sys
from pathlib import Path

import pytest

import lmsolve

FOLDER = Path(__file__).parents[1] / "examples"
ARGUMENTS = {"paper_table": ["--quick"]}


@pytest.fixture
def run(tmp_path, monkeypatch):
    def run_example(name):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "path", sys.path.copy())
        monkeypatch.setattr(sys, "argv", [name, *ARGUMENTS.get(name, [])])
        runpy.run_path(str(FOLDER / f"{name}.py"), run_name="__main__")

    return run_example


@pytest.mark.parametrize("name", sorted(path.stem for path in FOLDER.glob("*.py")))
def test_example_runs_and_saves_its_picture(name, run, tmp_path, capsys):
    if name == "jax_jacobian":
        pytest.importorskip("jax")
    run(name)
    assert capsys.readouterr().out
    draws = "savefig" in (FOLDER / f"{name}.py").read_text(encoding="utf-8")
    assert (tmp_path / "build" / "examples" / f"{name}.png").exists() == draws


@pytest.mark.parametrize(
    ("name", "solver"), [("diabetes_fit", "solve_constrained"), ("paper_equation", "solve_cave")]
)
def test_demo_fails_on_a_wrong_answer(name, solver, run, monkeypatch):
    solve = getattr(lmsolve, solver)

    def slightly_wrong(*args, **kwargs):
        result = solve(*args, **kwargs)
        result.x[0] -= 1e-4
        return result

    monkeypatch.setattr(lmsolve, solver, slightly_wrong)
    with pytest.raises(AssertionError, match=r"Mismatched elements|not strictly ordered"):
        run(name)
