"""SVG shapes and text. All text is escaped here, so that no name can inject markup."""

import unicodedata
from collections.abc import Iterator
from xml.etree import ElementTree

_BOLD_SIZES = {"heading": 21.0, "name": 15.5}
"""The font sizes of the bold styles, with 10% added for their wider glyphs."""
_FONT_SIZE = 12.0
_NARROW_CHARACTERS = frozenset(" .,:;·'|!/-()[]fijlrtI")
_WIDE_CHARACTERS = frozenset("mwMW%@…→")


class Canvas:
    """An SVG element to draw in. A `style` is a list of CSS classes from diagram.css."""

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

    def text(self, style: str, x: float, y: float, text: str, max_width: float = 1e9) -> None:
        """Draw text on the baseline `y`, shortened to fit `max_width`."""
        if shown := shortened(text, max_width, style):
            self.add("text", style, x=x, y=y)._element.text = _printable(shown)

    def set_tooltip(self, text: str) -> None:
        """Set the element's tooltip, which is also what a screen reader says."""
        self.add("title")._element.text = _printable(text)

    def embed_style(self, css: str) -> None:
        self.add("style")._element.text = css

    def markup(self) -> str:
        """Serialize the SVG as ASCII, so that it survives any terminal's encoding."""
        ElementTree.indent(self._element, "")
        return ElementTree.tostring(self._element).decode()


def text_width(text: str, style: str = "") -> float:
    """Estimate the width of `text`, erring on the wide side, since the viewer picks the font."""
    size = next((_BOLD_SIZES[name] for name in style.split() if name in _BOLD_SIZES), _FONT_SIZE)
    return size * sum(map(_width_in_ems, text))


def shortened(text: str, max_width: float, style: str = "") -> str:
    """Elide the middle of `text`, since node and layer names tend to differ at both ends."""
    if text_width(text, style) <= max_width:
        return text
    # Keep as many characters as fit, but at least 3. No character is narrower than 3 pixels.
    for kept in range(min(len(text) - 1, int(max_width / 3)), 2, -1):
        short = f"{text[: (kept + 1) // 2]}…{text[-(kept // 2) :]}"
        if text_width(short, style) <= max_width:
            return short
    return ""


def first_that_fits(max_width: float, *texts: str) -> str:
    return next((text for text in texts if text_width(text) <= max_width), "")


def wrapped(text: str, max_width: float) -> Iterator[str]:
    line = ""
    for word in text.split():
        if line and text_width(f"{line} {word}") > max_width:
            yield line
            line = ""
        line = f"{line} {word}".lstrip()
    yield line


def _width_in_ems(char: str) -> float:
    if char in _NARROW_CHARACTERS:
        return 0.36
    if char in _WIDE_CHARACTERS or unicodedata.east_asian_width(char) in "WF":
        return 1.0
    return 0.72 if char.isupper() else 0.61


def _printable(text: str) -> str:
    """Replace control characters, which XML can't hold even when escaped."""
    return "".join(char if char.isprintable() else "?" for char in text)
