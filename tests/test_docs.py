"""The README and the manual: their code runs, and their links lead somewhere."""

import doctest
import re
import textwrap
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
README = ROOT / "README.md"
PAGES = [README, ROOT / "examples" / "README.md", *sorted(ROOT.glob("docs/*.md"))]
FENCE = re.compile(r"^ *```(?P<label>[^\n]*)\n(?P<code>.*?)^ *```$", re.DOTALL | re.MULTILINE)


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def blocks(page):
    """Return the code of each Python block, and the number of lines above it."""
    text = page.read_text(encoding="utf-8")
    return [
        (textwrap.dedent(block["code"]), text.count("\n", 0, block.start("code")))
        for block in FENCE.finditer(text)
        if block["label"] == "python"
    ]


def run_page(page):
    namespace = {"__name__": "__main__"}
    runner = doctest.DocTestRunner(
        verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS
    )
    for code, line in blocks(page):
        session = doctest.DocTestParser().get_doctest(code, namespace, page.name, str(page), line)
        if session.examples:
            report = []
            failed, _ = runner.run(session, out=report.append, clear_globs=False)
            assert not failed, "".join(report)
            namespace.update(session.globs)
        else:
            exec(compile("\n" * line + code, page, "exec"), namespace)


def prose(page):
    return FENCE.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def relative_links(page):
    targets = re.findall(r"\]\(([^)\s]+)\)", re.sub(r"`[^`]*`", "", prose(page)))
    return [target for target in targets if not re.match(r"[a-z]+:", target)]


def broken_links(page):
    broken = []
    for link in relative_links(page):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    return broken


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=name_of)
def test_python_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_page(page)


def test_first_example_prints_what_its_comment_says(capsys):
    code, _ = blocks(README)[0]
    exec(code, {})
    assert capsys.readouterr().out == code.rpartition("# ")[2]


def test_only_the_cluster_block_is_left_to_another_test():
    others = [
        (page.name, block["label"])
        for page in PAGES
        for block in FENCE.finditer(page.read_text(encoding="utf-8"))
        if block["label"] != "python" and ("py" in block["label"] or ">>>" in block["code"])
    ]
    assert others == [("estimator.md", "python no-run")]  # test_estimator.py runs it.


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_relative_links_resolve(page):
    assert broken_links(page) == []


def test_every_page_and_example_is_listed():
    assert {name_of(page) for page in PAGES[1:]} <= set(relative_links(README))
    assert {path.name for path in ROOT.glob("examples/*.py")} <= set(relative_links(PAGES[1]))


def test_a_wrong_output_and_dead_links_are_caught(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "# A `title`\n[a](#a-title) [b](#gone) [c](gone.md)\n"
        "```python\nx = 1\n```\n```python\n>>> x + 1\n3\n```\n"
    )
    assert broken_links(page) == ["#gone", "gone.md"]
    with pytest.raises(AssertionError, match=r"Expected:\s+3\s+Got:\s+2"):
        run_page(page)
