"""The fits are judged against independent answers, and the report says what was measured."""

import json
import shutil
import time
from functools import partial

import numpy as np
import pytest

from benchmarks import kinds, manual, measuring, report, results
from benchmarks.__main__ import main
from benchmarks.data import Unavailable
from benchmarks.peers import ceres
from benchmarks.race import Peer, Track
from benchmarks.records import AS_FAST, Entry, Figure
from benchmarks.suites import fits


@pytest.fixture(autouse=True)
def _no_repeats(monkeypatch):
    monkeypatch.setattr(measuring, "LONG_RUN", 0)
    monkeypatch.setattr(measuring, "REPEAT_FOR", 0)


@pytest.mark.parametrize("name", fits.RACES)
def test_lmsolve_and_the_peer_agree_on_a_fit(name):
    (figure,) = fits.RACES[name](Track(), 0, 40)
    ours, theirs = figure.entries
    assert ours.fault == ""
    assert theirs.fault in ("", "not installed: pip install odrpack")


@pytest.mark.parametrize("build", [fits.ErrorsInX, fits.SharedRate])
def test_a_loose_fit_does_not_count(build):
    job = build(40, 0)
    reference = job.reference()
    assert job.judge(reference) == job.judge(job.ours()) == job.judge(reference) == ""
    assert "cost" in job.judge(1.001 * reference)


def test_separate_fits_do_not_count_as_shared():
    job = fits.SharedRate(5, 0)
    assert "spread" in job.judge(job.separately())


def test_deviance_residuals_by_hand():
    found = fits.deviance_residuals(np.array([2.0, 3, 1]), np.array([0.0, 3, np.e]))
    assert found == pytest.approx([2, 0, -np.sqrt(2)])


@pytest.mark.parametrize(("answer", "against"), [(None, "quick"), ("wrong", "slow")])
def test_an_outclassed_peer_runs_again_only_if_the_rest_fail(answer, against):
    entries = [Entry("lmsolve", 1.0), Entry("slow", 9.0), Entry("quick", 2.0)]
    first = Figure("toy", 2.0, AS_FAST, entries=entries, against="quick")
    peers = [Peer("slow", partial(time.sleep, 0)), Peer("quick", lambda: answer)]
    figure = Track(earlier=[first]).race("toy", lambda _: None, peers, lambda fault: fault or "")
    assert figure.against == against
    assert ("not run again" in figure.entries[1].fault) == (against == "quick")


def test_resuming_adds_only_the_missing_seeds(tmp_path, monkeypatch):
    monkeypatch.delenv("LMSOLVE_DATA", raising=False)
    for seeds in ["1"], ["2", "1"]:
        main(["nist", "--resume", "--output", str(tmp_path), "--seeds", *seeds])
    saved = json.loads((tmp_path / "results.json").read_text())["accuracy/nist"]
    assert (saved["seeds"], len(saved["figures"])) == ([1, 2], 2)


def test_ceres_says_how_to_get_it(tmp_path, monkeypatch):
    monkeypatch.setattr(ceres, "LIBRARY", tmp_path / "bundle.so")
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(Unavailable, match="libceres-dev"):
        ceres.build.__wrapped__()


def test_growth_gives_a_job_one_line_with_all_its_figures():
    measures = {"time at 10x the size": 9, "time over a box's": 2, "memory at 10x the size": 10}
    figures = [Figure(f"toy: {measure}", value, "x") for measure, value in measures.items()]
    table = report.sections({"growth/toy": results.Result("", [0], figures)})["growth"]
    assert table.splitlines()[2:] == ["toy | 9x; 2x over a box's | 10x"]


def test_the_manual_gets_medians_by_kind_with_losses_in_bold(tmp_path):
    figures = [Figure("toy", value, AS_FAST, against="peer") for value in (0.2, 0.5, 4)]
    measured = {"fits/counts": results.Result("", [0, 1, 2], figures)}
    page = shutil.copy(manual.PAGE, tmp_path / "page.md")
    manual.update(measured, tmp_path / "charts", page)
    assert list(kinds.races(measured)) == ["Fits"]
    assert "**0.5x**" in page.read_text()
    assert all(text in page.read_text() for text in report.sections(measured).values())
