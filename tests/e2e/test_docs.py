"""The manual holds together: its links lead somewhere, and its indexes lead everywhere."""

import re

import pytest

from harness import REPO

MANUAL = sorted((REPO / "docs").glob("*.md"))
INDEXES = [REPO / "README.md", REPO / "docs/README.md"]


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text(), flags=re.MULTILINE | re.DOTALL)


def links(page):
    """(file, anchor) for each link within the repository."""
    for path, anchor in re.findall(r"\]\(([^):#]*)(?:#([^)]*))?\)", prose(page)):
        yield (page.parent / path).resolve() if path else page, anchor


def anchors(page):
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")
            for heading in re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)}


def test_every_link_leads_to_a_file_and_to_its_heading():
    found = [(page, *link) for page in [REPO / "README.md", REPO / "examples/README.md", *MANUAL]
             for link in links(page)]
    assert any(anchor for _, _, anchor in found)
    assert [f"{page.name}: {file}#{anchor}" for page, file, anchor in found
            if not file.exists() or (anchor and anchor not in anchors(file))] == []


@pytest.mark.parametrize("index", INDEXES, ids=["front", "docs"])
def test_an_index_leads_to_every_page(index):
    assert set(MANUAL) - set(INDEXES) - {file for file, _ in links(index)} == set()
