"""Parses model URIs, and those of other files. Nothing here touches a disk or a network."""

import os
import re
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote, unquote, urlsplit

from shardpipe.api.spec import PipelineSpec, Step
from shardpipe.api.value import Value
from shardpipe.errors import InputError

PVC_ROOT = Path("/mnt/claims")  # A PersistentVolumeClaim is mounted at PVC_ROOT/<claim>.

_HUB = "https://huggingface.co"
_SCHEME = re.compile(r"([A-Za-z][A-Za-z0-9+.-]*)://")
_CLAIM = re.compile(r"[a-z0-9]([a-z0-9.-]*[a-z0-9])?")
_HUB_FILE = re.compile(
    r"(?P<repo>[\w.-]+/[\w.-]+)(@(?P<revision>refs/(pr|convert)/[^/]+|[^/]+))?/(?P<file>.*[^/])"
)


@dataclass(frozen=True)
class FileSource:
    name: str  # The name to use in messages.
    path: Path
    mount: Path | None = None  # The mount point of the claim that the path must stay inside.

    def beside(self, location: str) -> "FileSource":
        return FileSource(_beside(self.name, location), self.path.parent / location, self.mount)


@dataclass(frozen=True)
class WebSource:
    name: str
    """The name to use in messages: the URI without its password and query, which may be secret."""
    url: str
    on_hub: bool = False  # Whether the URI is hf://, for the Hugging Face Hub.

    def beside(self, location: str) -> "WebSource":
        # The query stays, since it may be what grants access to the folder.
        parts = urlsplit(self.url)
        url = parts._replace(path=_beside(parts.path, quote(location))).geturl()
        return WebSource(_beside(self.name, location), url, self.on_hub)


class SourceVersion(Value, frozen=True):
    """A file's validators, as in HTTP: metadata that shows whether its content has changed."""

    size_bytes: int | None = None
    tag: str | None = None  # A server's ETag, or a local file's inode and times.
    modified: str | None = None  # A server's Last-Modified.

    @property
    def has_validator(self) -> bool:
        return bool(self.tag or self.modified)

    def matches(self, other: "SourceVersion") -> bool:
        """Whether both versions are known to have the same content."""
        sizes = (self.size_bytes, other.size_bytes)
        if None not in sizes and sizes[0] != sizes[1]:
            return False
        if self.tag or other.tag:
            return self.tag == other.tag
        return self.modified is not None and self.modified == other.modified


def parse_source(uri: str) -> FileSource | WebSource:
    """Parse a model URI. Raises InputError if it can't name a file."""
    if re.search(r"[\x00-\x1f]", uri):
        raise InputError(f"{uri!r} has a control character in it. Remove that.")
    if re.search(r"[\ud800-\udfff]", uri):
        raise InputError(f"{uri!r} has a name that is not UTF-8. Rename that file or folder.")
    rest = uri.partition("://")[2]
    match _scheme(uri):
        case None:
            return FileSource(uri, expand_home(uri).absolute())
        case "file":
            return _file_url(uri, rest)
        case "pvc":
            return _claim_file(uri, rest)
        case "hf":
            return _hub_file(uri, rest)
        case "http" | "https":
            return _web_file(uri)
        case scheme:
            raise InputError(
                f"{redact(uri)} has the unknown scheme {scheme}://. "
                "Use http(s)://, hf://owner/repo/file, pvc://claim/file or a path."
            )


def is_local(uri: str) -> bool:
    """Whether a URI names a file on the user's own machine, which a cluster can't reach."""
    return _scheme(uri) in (None, "file")


def expand_home(path: str) -> Path:
    """Expand ~ as a shell does. Path.expanduser would raise for an unknown ~user."""
    return Path(os.path.expanduser(path))  # noqa: PTH111


def step_uri(step: Step) -> str | None:
    return step.model.uri if step.model else step.file


def file_uris(spec: PipelineSpec) -> list[str]:
    """The URIs of all files that workers have to fetch."""
    return list(filter(None, (*map(step_uri, spec.all_steps), spec.samples)))


def claims(spec: PipelineSpec) -> set[str]:
    """The PersistentVolumeClaims that workers have to mount."""
    sources = (parse_source(uri) for uri in file_uris(spec) if _scheme(uri) == "pvc")
    return {s.mount.name for s in sources if isinstance(s, FileSource) and s.mount}


def token_variable(step_name: str) -> str:
    """The environment variable that holds a step's download token."""
    # Case is kept and both - and _ are escaped, so that no two steps share a token.
    return "SHARDPIPE_MODEL_TOKEN_" + step_name.replace("_", "__").replace("-", "_0")


def redact(url: str) -> str:
    """`url` without its user, password and query."""
    return re.sub(r"(?<=://)[^/]*@", "", re.split(r"[?#]", url)[0], count=1)


def _scheme(uri: str) -> str | None:
    match = _SCHEME.match(uri)
    return match[1].lower() if match else None


def _beside(path: str, location: str) -> str:
    folder, slash, _ = path.rpartition("/")
    return folder + slash + location


def _file_url(uri: str, rest: str) -> FileSource:
    host, _, path = rest.partition("/")
    if host not in ("", "localhost"):
        raise InputError(f"{uri} names the host {host!r}. Write file:///absolute/path, or a path.")
    return FileSource(uri, Path("/", unquote(path)))


def _claim_file(uri: str, rest: str) -> FileSource:
    claim, _, file = rest.partition("/")
    file = file.strip("/")
    if not _CLAIM.fullmatch(claim) or not file:
        raise InputError(f"{uri} is not of the form pvc://claim/file.")
    if ".." in file.split("/"):
        raise InputError(f"{uri} leads out of the claim {claim}. Write the path without '..'.")
    return FileSource(uri, PVC_ROOT / claim / file, PVC_ROOT / claim)


def _hub_file(uri: str, rest: str) -> WebSource:
    match = _HUB_FILE.fullmatch(rest)
    if not match or ".." in rest.split("/"):
        raise InputError(
            f"{uri} is not of the form hf://owner/repo/file or hf://owner/repo@revision/file. "
            "Name a file in the repository, such as onnx/model.onnx."
        )
    if page := re.match(r"(blob|resolve|tree)/main/(.*)", match["file"]):
        raise InputError(f"{uri} has part of a web address. Write hf://{match['repo']}/{page[2]}.")
    endpoint = (os.environ.get("HF_ENDPOINT") or _HUB).rstrip("/")
    if _scheme(endpoint) not in ("http", "https"):
        raise InputError(f"HF_ENDPOINT is {redact(endpoint)!r}. Give an http(s):// address.")
    revision = quote(unquote(match["revision"] or "main"), safe="")
    url = f"{endpoint}/{match['repo']}/resolve/{revision}/{quote(match['file'])}"
    return WebSource(uri, url, on_hub=True)


def _web_file(uri: str) -> WebSource:
    try:
        parts = urlsplit(uri)
        valid = bool(parts.hostname) and parts.port != 0
    except ValueError:
        valid = False
    if not valid:
        raise InputError(f"{redact(uri)} is not a URL such as https://example.com/model.onnx.")
    return WebSource(redact(uri), uri)
