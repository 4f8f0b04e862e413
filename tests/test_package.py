"""The package's shape: its public names, its layers and its declared dependencies."""

import ast
import doctest
import graphlib
import inspect
import re
import subprocess
import sys
import tomllib
from collections import Counter
from pathlib import Path

import pytest

import lmsolve

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
DISTRIBUTION_OF = {"sklearn": "scikit-learn", "distributed": "dask"}
# From the top down. A module may import from its own entry and from the rows below it.
LAYERS = [
    ["__init__"],
    ["_estimator"],
    ["_batch"],
    ["_fitting", "_complementarity"],
    ["_cave"],
    ["_solve"],
    ["_minimiser", "_uncertainty"],
    ["_nonlinear"],
    ["_residuals"],
    ["_regions"],
    ["_subproblems", "_cvxpy"],
    ["_conic"],
    ["_polyhedra"],
    ["_geometry"],
    ["_shapes"],
    ["_linalg"],
    ["_sets"],
    ["_checks", "_memory", "_units"],
    ["_errors", "_status", "_tolerances", "_types"],
]
# Slow to import, or optional. The estimator is there because it stands on scikit-learn.
HEAVY = (
    *("cvxpy", "clarabel", "dask", "joblib", "piqp", "matplotlib", "sklearn", "tqdm"),
    *("scipy.sparse.csgraph", "scipy.stats", "lmsolve._estimator.regressor", "lmsolve._cvxpy"),
)
DEPTH = {name: depth for depth, row in enumerate(LAYERS) for name in row}


def imports(folder, inside=ast.Module):
    """Yield each file and the parts of each name that it imports, inside functions too."""
    for path in sorted((ROOT / folder).rglob("*.py")):
        tree = ast.parse(path.read_text(encoding="utf-8"))
        scopes = [scope for scope in ast.walk(tree) if isinstance(scope, inside)]
        for node in (node for scope in scopes for node in ast.walk(scope)):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not getattr(node, "level", 0), f"{path} has a relative import"
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for alias in node.names:
                    yield path.relative_to(ROOT), (prefix + alias.name).split(".")


def module_file(parts):
    files = Path(*parts, "__init__.py"), Path(*parts[:-1], f"{parts[-1]}.py") if parts else None
    return next((file for file in files if file and (ROOT / file).is_file()), None)


def declared(extra):
    """Return the distributions that installing lmsolve[extra] asks for by name."""
    names = set()
    for requirement in PROJECT["dependencies"] + PROJECT["optional-dependencies"][extra]:
        name, inner = re.match(r"([\w-]+)(?:\[(\w+)\])?", requirement).groups()
        names |= declared(inner) if name == "lmsolve" else {name}
    return names


def third_party(folder):
    own = {"lmsolve", "benchmarks", "tests"}
    found = {parts[0] for _, parts in imports(folder)} - own - sys.stdlib_module_names
    return {DISTRIBUTION_OF.get(name, name) for name in found}


@pytest.mark.parametrize("name", lmsolve.__all__)
def test_public_name_has_a_numpydoc_docstring_with_an_example(name):
    public = getattr(lmsolve, name)
    assert public.__module__ == "lmsolve"
    summary, *rest = re.split(r"^(\w[\w ]*)\n-{3,}\n", inspect.cleandoc(public.__doc__), flags=re.M)
    sections = dict(zip(rest[::2], rest[1::2], strict=True))
    assert summary.strip()
    assert doctest.DocTestParser().get_examples(sections["Examples"])
    if inspect.isfunction(public):
        assert "Returns" in sections
        described = set(re.findall(r"\w+", sections["Parameters"]))
        assert set(inspect.signature(public).parameters) <= described


def test_the_estimators_example_runs():
    # pytest's search for doctests misses a name that is imported on first use.
    (example,) = doctest.DocTestFinder(recurse=False).find(lmsolve.CAVERegressor, globs={})
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE)
    assert runner.run(example) == (0, len(example.examples))


def test_only_promised_names_are_public():
    assert [name for name in dir(lmsolve) if not name.startswith("_")] == sorted(lmsolve.__all__)


def test_import_leaves_the_slow_libraries_alone():
    code = "import sys, lmsolve; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True).split())
    assert "lmsolve" in loaded
    assert not loaded & {"sklearn", "cvxpy", "matplotlib", "scipy.stats"}


def test_imports_point_down_the_layers():
    upward = []
    for path, parts in imports("lmsolve"):
        if parts[0] == "lmsolve":
            source = Path(path.parts[1]).stem
            target = parts[1] if parts[1:] and parts[1] in DEPTH else "__init__"
            if target != source and DEPTH[target] <= DEPTH[source]:
                upward.append(f"{path} imports {'.'.join(parts)}")
    assert upward == []


def test_no_module_imports_itself_in_a_circle():
    graph = {}
    for path, parts in imports("lmsolve"):
        # The last part may name a module, or something in one.
        target = next(filter(None, map(module_file, (parts, parts[:-1]))), None)
        graph.setdefault(path, set()).update([target] if target else [])
    graphlib.TopologicalSorter(graph).prepare()


def test_only_a_heavy_dependency_is_imported_inside_a_function():
    light = []
    for path, parts in imports("lmsolve", inside=ast.FunctionDef):
        if not ".".join(parts).startswith(HEAVY):
            light.append(f"{path} imports {'.'.join(parts)}")
    assert light == []


def test_the_package_declares_just_what_it_imports():
    assert third_party("lmsolve") == declared("plot") | declared("dask")


@pytest.mark.parametrize(
    ("folder", "extra", "optional"),
    [("examples", "examples", {"jax"}), ("benchmarks", "bench", set()), ("tests", "test", set())],
)
def test_an_extra_declares_what_its_folder_imports(folder, extra, optional):
    assert third_party(folder) - declared(extra) == optional


def test_no_class_name_is_used_twice():
    counts = Counter(
        node.name.lstrip("_")
        for path in (ROOT / "lmsolve").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in counts.items() if count > 1] == []
