"""The manual's code blocks, and what their pages say about how each is tested."""

import re
from dataclasses import dataclass
from pathlib import Path

from markdown_it import MarkdownIt

ROOT = Path(__file__).parents[2]
PAGES = sorted([ROOT / "README.md", *ROOT.glob("docs/**/*.md"), *ROOT.glob("examples/*/README.md")])

_SHELLS = ("sh", "bash", "shell", "console")


@dataclass(frozen=True)
class Block:
    place: str
    language: str
    text: str
    tests: tuple[str, ...]
    """The tests named by `<!-- tested by FILE::TEST, FILE -->` just before the block."""

    @property
    def is_program(self):
        return self.language in (*_SHELLS, "python")

    @property
    def needs(self):
        """What the block needs, from a first line such as `# Not run in CI: needs boards`."""
        found = re.match(r"(?:\$ )?# Not run in CI: needs (.*?)\.?\n", self.text)
        return found and found[1]

    @property
    def is_run_here(self):
        return self.is_program and not self.needs and not self.tests

    @property
    def script(self):
        if self.language == "python":
            return f"python - <<'PYTHON'\n{self.text}PYTHON\n"
        if self.language == "console":
            return "".join(re.findall(r"^\$ ((?:.*\\\n)*.*\n)", self.text, re.MULTILINE))
        return self.text


def blocks_of(page):
    blocks, before = [], ""
    for token in MarkdownIt().parse(page.read_text()):
        if token.type in ("fence", "code_block"):
            tested = re.search(r"<!-- tested by (.*?)\s*-->\s*\Z", before, re.DOTALL)
            tests = tuple(tested[1].replace(",", " ").split()) if tested else ()
            place = f"{name_of(page)}:{token.map[0] + 1}"
            blocks.append(Block(place, token.info.strip(), token.content, tests))
        before = token.content
    return blocks


def name_of(page):
    return str(page.relative_to(ROOT))
