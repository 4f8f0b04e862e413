"""The guard on memory reads each limit that can apply to the process."""

import subprocess
import sys

import pytest

from lmsolve import _memory

GB = 10**9


@pytest.mark.parametrize(
    ("line", "folder", "limit_file", "used"),
    [
        ("0::/jobs/one", "", "memory.max", "anon"),
        ("4:cpu,memory:/jobs/one", "memory", "memory.limit_in_bytes", "total_rss"),
    ],
)
def test_the_tightest_control_group_counts(line, folder, limit_file, used, tmp_path, monkeypatch):
    for group, limit in {"jobs/one": "max", "jobs": GB // 2, "": GB}.items():
        place = tmp_path / folder / group
        place.mkdir(parents=True, exist_ok=True)
        (place / limit_file).write_text(f"{limit}\n")
        (place / "memory.stat").write_text(f"file {GB // 4}\n{used} {GB // 10}\n")
    (tmp_path / "own").write_text(f"1:pids:/\n{line}\n")
    monkeypatch.setattr(_memory, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(_memory, "_GROUPS", tmp_path)
    assert _memory.available_bytes() == 0.4 * GB
    _memory.require(0.3 * GB, "This", "Do less.")
    with pytest.raises(MemoryError, match=r"This would need about 0.5 GB.* 0.4 GB.*Do less"):
        _memory.require(0.5 * GB, "This", "Do less.")


CAPPED = """
import resource, numpy as np, lmsolve as lm, psutil
limit = psutil.Process().memory_info().vms + 2**30
resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
for call in (
    lambda: lm.solve_constrained(lambda x: x - x.mean() - 1, np.zeros(12_000)),
    lambda: lm.Projector(lm.PSD(), 150**2, backend="cvxpy")(-np.arange(150.0**2)),
):
    try:
        call()
    except ValueError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit")
def test_what_passes_a_limit_on_address_space_is_refused():
    output = subprocess.check_output([sys.executable, "-c", CAPPED], text=True, timeout=120)
    assert output.count("GB of memory") == 2
