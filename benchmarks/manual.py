"""Put the tables and pictures into the manual."""

import re
import shutil
from pathlib import Path

from benchmarks import report

PAGE = Path(__file__).parents[1] / "docs" / "benchmarks.md"


def update(results, folder, page=PAGE):
    """Replace what lies between `<!-- name -->` and `<!-- end -->`, and copy `folder`'s charts."""
    sections = report.sections(results)

    def filled(match):
        return f"<!-- {match[1]} -->\n\n{sections[match[1]]}\n\n<!-- end -->"

    text = page.read_text(encoding="utf-8")
    text = re.sub(r"<!-- (\w+) -->.*?<!-- end -->", filled, text, flags=re.S)
    page.write_text(text, encoding="utf-8")
    for picture in folder.glob("*.png"):
        shutil.copy(picture, page.parent)
