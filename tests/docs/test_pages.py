"""The pages' links, words and versions."""

import re

import yaml

import omnitorch as ot

from .manual import DOCS, PAGES, README, ROOT, each, name_of, outside_blocks, prose, text_of

FOR_EXPERTS = re.findall(r"^\| The (?:method|project) .*", text_of(README), re.MULTILINE)
FOR_USERS = [README, *(page for page in DOCS if name_of(page) not in "".join(FOR_EXPERTS))]


@each(PAGES)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", outside_blocks(page)):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", text_of(linked).lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


def test_the_readme_lists_every_page():
    assert [page for page in PAGES[1:] if f"({name_of(page)})" not in text_of(README)] == []


@each(FOR_USERS)
def test_a_users_page_leaves_out_the_methods_words(page):
    assert re.findall(r"APCAL|DOWAL|Frank-Wolfe|\b[Aa]toms?\b|\b[Oo]racle", prose(page)) == []


@each(PAGES)
def test_the_word_test_has_one_meaning(page):
    assert re.findall(r'.{0,20}\b(?:un)?test(?! rows|")\w*.{0,20}', prose(page), re.I) == []


def test_the_version_is_the_same_everywhere():
    assert yaml.safe_load(text_of(ROOT / "CITATION.cff"))["version"] == ot.__version__
    assert re.search(r"^## (.*)", text_of(ROOT / "CHANGELOG.md"), re.M)[1] == ot.__version__
    assert (ROOT / "tests" / "released" / f"{ot.__version__}.json").exists()
