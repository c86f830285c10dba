"""What the release's manual shows. Today's binaries have to keep only those names."""

import re

from prometheus_client.parser import text_string_to_metric_families
from releases import SOURCE

# These pages are about the code, and promise users nothing.
FOR_CONTRIBUTORS = {"architecture", "papers"}
PAGES = {
    page.stem: page.read_text()
    for page in [SOURCE / "README.md", *SOURCE.glob("docs/*.md")]
    if page.stem not in FOR_CONTRIBUTORS
}


def code_words(text):
    """The words in code blocks and between backticks."""
    return set(re.findall(r"[\w-]+", " ".join(re.findall(r"(?s)```.*?```|`[^`]+`", text))))


WORDS_BY_PAGE = [code_words(text) for text in PAGES.values()]


def is_shown(*words):
    """Whether one page has all of them."""
    return any(page.issuperset(words) for page in WORDS_BY_PAGE)


def assert_kept(old, new):
    """Of the names that the release has, those that its manual shows are still there."""
    shown = set(filter(is_shown, old))
    assert shown, f"the manual shows none of {sorted(old)}"
    lost = shown - set(new)
    assert not lost, f"the manual shows {sorted(lost)}"


def field_names(document):
    """Of a JSON document, at any depth."""
    if isinstance(document, dict):
        return set(document) | field_names(list(document.values()))
    if isinstance(document, list):
        return {name for element in document for name in field_names(element)}
    return set()


def metric_names(daemon):
    families = text_string_to_metric_families(daemon.call("GET", "/metrics").text)
    # The family has a histogram's name, and the samples have a counter's, with its `_total`.
    return {each.name for family in families for each in [family, *family.samples]}
