"""Links work where the pages are read in the repository. `make docs` checks them in the built site."""

import re

import pytest

from tests.conftest import ROOT

PAGES = sorted(str(page.relative_to(ROOT)) for page in ROOT.glob("docs/**/*.md"))


def anchors_of(page):
    text = page.read_text()
    headings = re.findall(r"^#+ (.*)", text, re.MULTILINE)
    generated = re.findall(r"^::: (\S+)", text, re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings] + generated


@pytest.mark.parametrize("name", ["README.md", "CONTRIBUTING.md", *PAGES])
def test_every_link_leads_somewhere(name):
    page = ROOT / name
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            assert anchor in anchors_of(target)


def test_the_sites_menu_and_its_first_page_list_every_page():
    pages = {name.removeprefix("docs/") for name in PAGES}
    in_menu = re.findall(r"(\S+\.md)$", (ROOT / "mkdocs.yml").read_text(), re.MULTILINE)
    on_first_page = re.findall(r"\]\(([^)#]+)", (ROOT / "docs/index.md").read_text())

    assert set(in_menu) == pages
    assert set(on_first_page) == pages - {"index.md"}
