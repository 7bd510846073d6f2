"""The manual's links lead to files and headings that exist."""

import re
from urllib.parse import urlsplit

import pytest
from markdown_it import MarkdownIt

from tests.docs.blocks import PAGES, name_of


def links_of(page):
    inline = (
        token for block in MarkdownIt().parse(page.read_text()) for token in block.children or ()
    )
    return [link for token in inline if (link := token.attrGet("href") or token.attrGet("src"))]


def anchors_of(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    broken = []
    for link in map(urlsplit, links_of(page)):
        target = page.parent / link.path if link.path else page
        if link.scheme:
            continue
        if not target.exists() or (link.fragment and link.fragment not in anchors_of(target)):
            broken.append(link.geturl())
    assert broken == []
