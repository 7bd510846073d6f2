"""Decodes a JPEG or PNG to a small, upright image in bounded memory. Importing it loads PIL."""

import io
import struct
from contextlib import closing

import numpy as np
from PIL import ExifTags, Image, PngImagePlugin
from PIL.JpegImagePlugin import JpegImageFile
from PIL.PngImagePlugin import PngImageFile

from shardpipe.arrays import Array
from shardpipe.errors import InputError
from shardpipe.units import MIB, format_bytes

MAX_PIXELS = 256_000_000
MAX_SIDE = 65_535

# By default a small PNG's compressed comments may grow to 64 MiB.
PngImagePlugin.MAX_TEXT_MEMORY = 4 * MIB

_OVERSAMPLING = 2  # A JPEG's fast but coarse DCT downscaling stops at twice the target size.
_FILTER = Image.Resampling.BILINEAR
_BAND_PIXELS = 2**16  # The size of a band: the rows that are converted and resized at a time.
_OVERHEAD_BYTES = 3 * MIB  # Memory for one band of rows and for the decoders' row buffers.

_EXIF_TRANSPOSES = {  # The transpose that makes an image upright, by EXIF orientation.
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}
_AXIS_SWAPS = {_EXIF_TRANSPOSES[orientation] for orientation in (5, 6, 7, 8)}
_OTHER_FORMATS = {
    b"GIF8": "a GIF",
    b"WEBP": "a WebP",
    b"ftyphei": "a HEIC",
    b"ftypavif": "an AVIF",
    b"II*\0": "a TIFF",
    b"MM\0*": "a TIFF",
    b"/9j/": "Base64 text",
    b"iVBORw0K": "Base64 text",
}
_DECODE_ERRORS = (OSError, SyntaxError, ValueError, EOFError, struct.error)  # For a broken file.

_Size = tuple[int, int]
_Box = tuple[float, float, float, float]


def decode(
    content: bytes, size: _Size, shorter_side: int | None, *, grey: bool, limit_bytes: int
) -> Array:
    """Decode a file to uint8 [height, width, channels]. `size` is (width, height).

    With `shorter_side`, the image is scaled to that and centre-cropped; otherwise it is stretched.
    An InputError's message has no subject: the caller prefixes the image's name.
    """
    try:
        with closing(_open(content)) as image:
            resized = _decode_and_resize(image, size, shorter_side, limit_bytes)
    except _DECODE_ERRORS as error:
        raise InputError(f"is damaged or cut short: {error}. Send the whole file.") from error
    return np.atleast_3d(np.asarray(resized.convert("L") if grey else resized))


def sample_jpeg() -> bytes:
    """Make a JPEG of smooth shapes with grain, which compresses and decodes like a photograph."""
    random = np.random.default_rng(0)
    shapes, grain = (
        Image.fromarray(random.integers(0, 256, (rows, rows * 4 // 3, 3), np.uint8)).resize(
            (640, 480), Image.Resampling.BICUBIC
        )
        for rows in (12, 240)
    )
    output = io.BytesIO()
    Image.blend(shapes, grain, 0.2).save(output, "JPEG", quality=90)
    return output.getvalue()


def _open(content: bytes) -> JpegImageFile | PngImageFile:
    # Image.open would try every decoder that Pillow has on a client's bytes.
    if content.startswith(b"\xff\xd8\xff"):
        return JpegImageFile(io.BytesIO(content))
    if content.startswith(b"\x89PNG"):
        # Opening an animation can allocate a whole frame, before its size has been checked.
        if b"\0\0\0\x08acTL" in content[: content.find(b"IDAT")]:
            raise InputError("is an animated PNG. Send one frame of it.")
        return PngImageFile(io.BytesIO(content))
    other = next((name for magic, name in _OTHER_FORMATS.items() if magic in content[:12]), None)
    what = f"{other}, not a JPEG or PNG" if other else "not a JPEG or PNG" if content else "empty"
    raise InputError(f"is {what}. Send the bytes of a JPEG or PNG file.")


def _decode_and_resize(
    image: Image.Image, size: _Size, shorter_side: int | None, limit_bytes: int
) -> Image.Image:
    width, height = image.size
    if width * height > MAX_PIXELS or max(width, height) > MAX_SIDE:
        raise InputError(
            f"has {width}x{height} pixels, but the limit is {MAX_PIXELS // 10**6} megapixels "
            f"and {MAX_SIDE} a side. Scale it down."
        )

    coefficient_bytes = _coefficient_bytes(image)
    # A JPEG can be decoded straight to a half, a quarter or an eighth of its size.
    min_side = _OVERSAMPLING * (shorter_side or max(size))
    draft = image.draft(None, (min_side, min_side))
    extent = draft[1][2:] if draft else image.size  # The reduced size, before it is rounded up.
    pixel_bytes = 1 if image.mode in ("1", "L", "P") else 4  # Pillow pads RGB to 4 bytes.
    # Each row is held twice: as decoded, and in RGB at the output's width (see `_resize`).
    needed_bytes = (
        coefficient_bytes
        + (pixel_bytes * image.width + 4 * max(size)) * image.height
        + _OVERHEAD_BYTES
    )
    if needed_bytes > limit_bytes:
        raise InputError(
            f"has {width}x{height} pixels and takes {format_bytes(needed_bytes)} to decode, but "
            f"the limit is {format_bytes(limit_bytes)}. Scale it down, save it as a baseline "
            "JPEG, or raise the step's decodeMemory."
        )

    image.load()
    transpose = _exif_transpose(image)
    # Transposing after the resize avoids a full-size copy.
    stored_size = (size[1], size[0]) if transpose in _AXIS_SWAPS else size
    resized = _resize(image, stored_size, _crop_box(extent, stored_size, shorter_side))
    return resized if transpose is None else resized.transpose(transpose)


def _coefficient_bytes(image: Image.Image) -> int:
    """Size a progressive JPEG's DCT coefficients, which are held in full at any output size."""
    if not isinstance(image, JpegImageFile) or not image.info.get("progressive"):
        return 0
    # A coefficient takes 2 bytes. The channel with most samples has one for each pixel.
    samples = [max(1, across * down) for _, across, down, _ in image.layer] or [1]
    return 2 * image.width * image.height * sum(samples) // max(samples)


def _exif_transpose(image: Image.Image) -> Image.Transpose | None:
    try:
        return _EXIF_TRANSPOSES.get(image.getexif().get(ExifTags.Base.Orientation, 1))
    except _DECODE_ERRORS:
        # Viewers show a photo with broken metadata as it is stored.
        return None


def _crop_box(extent: tuple[float, float], size: _Size, shorter_side: int | None) -> _Box:
    """Return the region of the source image that the output covers."""
    width, height = extent
    if shorter_side is None:
        return 0, 0, width, height
    scale = min(extent) / shorter_side  # Source pixels for each output pixel.
    left, top = max(0, (width - size[0] * scale) / 2), max(0, (height - size[1] * scale) / 2)
    return left, top, width - left, height - top


def _resize(image: Image.Image, size: _Size, crop_box: _Box) -> Image.Image:
    """Resize the width one band of rows at a time, so that no conversion copies the whole image."""
    left, top, right, bottom = crop_box
    narrow = Image.new("RGB", (size[0], image.height))
    rows = max(1, _BAND_PIXELS // max(image.width, size[0]))
    for row in range(0, image.height, rows):
        band = _to_rgb(image.crop((0, row, image.width, min(row + rows, image.height))))
        box = (left, 0, right, band.height)
        narrow.paste(band.resize((size[0], band.height), _FILTER, box), (0, row))
    return narrow.resize(size, _FILTER, (0, top, size[0], bottom))


def _to_rgb(image: Image.Image) -> Image.Image:
    if image.mode.startswith("I"):
        # Pillow would clip 16-bit grey at 255, not scale it.
        values = np.asarray(image)
        is_transparent = values == image.info.get("transparency", -1)
        image = Image.fromarray(np.where(is_transparent, 255, values >> 8).astype(np.uint8))
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return image.convert("RGB")
