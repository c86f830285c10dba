"""The manual's pages, and the commands that they print."""

import re

from harness import ROOT

PAGES = {page.stem: page for page in [*ROOT.glob("*.md"), *sorted(ROOT.glob("docs/*.md"))]}


def script(page):
    blocks = re.findall(r"(?s)```sh\n(.*?)```", PAGES[page].read_text())
    return "".join(blocks).replace("\\\n", "").splitlines()
