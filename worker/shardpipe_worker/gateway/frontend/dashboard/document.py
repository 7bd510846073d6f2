"""The page as one document, and the policy that lets nothing run in it but its own script."""

import base64
import hashlib
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from string import Template

from shardpipe.diagram.drawing import stylesheet


@dataclass(frozen=True)
class Document:
    """The same for every pipeline, so it is served without a token."""

    html: str
    headers: dict[str, str]


@cache
def document() -> Document:
    style = _read("page.css") + stylesheet()
    script = _read("overview.js") + _read("trial.js")
    policy = (
        "default-src 'none'",
        f"script-src {_digest(script)}",
        f"style-src {_digest(style)}",
        "connect-src 'self'",
        "img-src data:",
        "base-uri 'none'",
        "form-action 'none'",
        "frame-ancestors 'none'",
    )
    return Document(
        Template(_read("page.html")).substitute(style=style, script=script),
        {
            "Content-Security-Policy": "; ".join(policy),
            "X-Content-Type-Options": "nosniff",
            "Referrer-Policy": "no-referrer",
            "Cache-Control": "no-cache",
        },
    )


def _read(name: str) -> str:
    return files(__package__).joinpath(name).read_text(encoding="utf-8")


def _digest(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"
