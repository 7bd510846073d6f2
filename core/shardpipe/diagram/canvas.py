"""SVG shapes and text. All text goes through here, so that no name can become markup."""

import unicodedata
from collections.abc import Iterator
from xml.etree import ElementTree

_EM = {"heading": 21.0, "name": 15.5}
"""Font sizes, and a tenth more for being bold."""
_SMALL_EM = 12.0
_NARROW = frozenset(" .,:;·'|!/-()[]fijlrtI")
_BROAD = frozenset("mwMW%@…→")


class Canvas:
    """An element to draw in. Its look comes from the classes that diagram.css gives it."""

    def __init__(self, element: ElementTree.Element) -> None:
        self._element = element

    @classmethod
    def new(cls) -> "Canvas":
        return cls(ElementTree.Element("svg", xmlns="http://www.w3.org/2000/svg"))

    def set(self, **attributes: str | float) -> None:
        for name, value in attributes.items():
            text = _printable(value) if isinstance(value, str) else f"{round(value, 1):g}"
            self._element.set(name.replace("_", "-"), text)

    def add(self, tag: str, style: str = "", **attributes: str | float) -> "Canvas":
        child = Canvas(ElementTree.SubElement(self._element, tag))
        child.set(**({"class": style} if style else {}), **attributes)
        return child

    def box(
        self, style: str, x: float, y: float, width: float, height: float, radius: float = 5
    ) -> "Canvas":
        return self.add("rect", style, x=x, y=y, width=max(0, width), height=height, rx=radius)

    def text(self, style: str, x: float, y: float, text: str, room: float = 1e9) -> None:
        """`y` is the baseline. What does not fit in `room` is cut from the middle."""
        if shown := shortened(text, room, style):
            self.add("text", style, x=x, y=y)._element.text = _printable(shown)

    def explain(self, text: str) -> None:
        """The tooltip, and what a screen reader says."""
        self.add("title")._element.text = _printable(text)

    def embed_style(self, css: str) -> None:
        self.add("style")._element.text = css

    def markup(self) -> str:
        """In ASCII, so that it survives any terminal's encoding."""
        ElementTree.indent(self._element, "")
        return ElementTree.tostring(self._element).decode()


def text_width(text: str, style: str = "") -> float:
    """An estimate that errs on the wide side, since the font is the viewer's."""
    size = next((_EM[name] for name in style.split() if name in _EM), _SMALL_EM)
    return size * sum(map(_advance, text))


def shortened(text: str, room: float, style: str = "") -> str:
    """Names of nodes and layers tend to differ at both ends."""
    if text_width(text, style) <= room:
        return text
    for kept in range(min(len(text) - 1, int(room / 3)), 2, -1):
        short = f"{text[: (kept + 1) // 2]}…{text[-(kept // 2) :]}"
        if text_width(short, style) <= room:
            return short
    return ""


def first_that_fits(room: float, *texts: str) -> str:
    return next((text for text in texts if text_width(text) <= room), "")


def wrapped(text: str, room: float) -> Iterator[str]:
    line = ""
    for word in text.split():
        if line and text_width(f"{line} {word}") > room:
            yield line
            line = ""
        line = f"{line} {word}".lstrip()
    yield line


def _advance(char: str) -> float:
    if char in _NARROW:
        return 0.36
    if char in _BROAD or unicodedata.east_asian_width(char) in "WF":
        return 1.0
    return 0.72 if char.isupper() else 0.61


def _printable(text: str) -> str:
    """XML can't hold control characters, not even escaped."""
    return "".join(char if char.isprintable() else "?" for char in text)
