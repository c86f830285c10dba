"""What can be checked of the manual without running it. `scripts/test docs` runs it."""

import re
import shlex

import pytest
from harness import BINARY, ROOT, run
from manual import PAGES, script


def anchors(page):
    titles = re.findall(r"(?m)^#+ (.*)", page.read_text())
    return {re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles}


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere_and_commands_exist(name):
    page = PAGES[name]
    for path, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists() and (not anchor or anchor in anchors(target)), (path, anchor)
    for line in script(name):
        words = shlex.split(line.rpartition(" | ")[2].rstrip("& "), comments=True)
        if words[:1] == ["quickthaw"]:
            # An unknown option is refused before the help is shown.
            run(BINARY, *words[1 : [*words, "--"].index("--")], "--help")
        for word in words:
            if word.startswith(("examples/", "scripts/", "kernel/")):
                assert (ROOT / word).exists(), line
