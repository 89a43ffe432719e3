import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
README = ROOT / "README.md"
DOCS = sorted((ROOT / "docs").rglob("*.md"))
PAGES = [README, ROOT / "CHANGELOG.md", ROOT / "CONTRIBUTING.md", *DOCS]
_BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.DOTALL | re.MULTILINE)


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def each(pages):
    return pytest.mark.parametrize("page", list(pages), ids=name_of)


def text_of(page):
    return page.read_text(encoding="utf-8")


def blocks(page):
    """Each block's language and text."""
    return _BLOCK.findall(text_of(page))


def outside_blocks(page):
    return _BLOCK.sub("", text_of(page))


def prose(page):
    """Without code and the targets of links, on one line."""
    return " ".join(re.sub(r"`[^`]*`|\]\([^)]*\)", " ", outside_blocks(page)).split())
