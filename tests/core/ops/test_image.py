import io
import subprocess
import sys

import numpy as np
import pytest
from PIL import ExifTags, Image, ImageOps

from shardpipe.api.spec import Step
from shardpipe.errors import InputError
from shardpipe.ops.registry import operation_of

STEP = Step(name="photo", op="image")
PHOTO = Image.open(io.BytesIO(operation_of(STEP).sample_inputs()["image"][0])).resize((400, 300))
GREY = PHOTO.convert("L")


def encode(image, kind="PNG", **options):
    output = io.BytesIO()
    image.save(output, kind, **options)
    return output.getvalue()


def pixels(*files, **settings):
    run = operation_of(Step(name="photo", op="image", **settings)).open(None)
    return run({"image": np.array(files, dtype=object)})["pixels"]


def levels_apart(a, b):
    return np.abs(a - b).max() * 255


def test_the_shorter_side_is_scaled_then_the_centre_cropped_and_normalised():
    mean, std = (0.5, 0.4, 0.3), (0.2, 0.25, 0.3)
    expected = PHOTO.resize((200, 150), Image.Resampling.BILINEAR).crop((40, 25, 160, 125))
    actual = pixels(encode(PHOTO), resize=150, width=120, height=100, mean=mean, std=std)
    expected = (np.asarray(expected) / 255 - mean) / std
    np.testing.assert_allclose(actual[0], expected.transpose(2, 0, 1), atol=1e-5)


def test_by_default_the_whole_image_is_stretched():
    expected = np.asarray(PHOTO.resize((224, 224), Image.Resampling.BILINEAR)) / 255
    actual = pixels(encode(PHOTO), color="BGR", layout="NHWC")
    np.testing.assert_allclose(actual[0], expected[..., ::-1], atol=1e-6)


@pytest.mark.parametrize("color", ["RGB", "grey"])
@pytest.mark.parametrize("layout", ["NCHW", "NHWC"])
def test_a_batch_gives_what_the_signature_declares(color, layout):
    settings = {"color": color, "layout": layout, "width": 8, "height": 6}
    (declared,) = operation_of(Step(name="photo", op="image", **settings)).signature()[1]
    actual = pixels(encode(PHOTO, "JPEG"), encode(Image.new("1", (1, 1), 1)), **settings)
    assert (actual.shape, actual.dtype) == ((2, *declared.shape[1:]), np.float32)
    assert (actual[1] == 1).all()


@pytest.mark.parametrize(
    ("unusual", "clean"),
    [
        (GREY, GREY),
        (GREY.convert("LA"), GREY),
        (Image.fromarray(np.asarray(GREY).astype(np.uint16) * 257), GREY),
        (PHOTO.convert("RGBA"), PHOTO),
        (PHOTO.convert("P"), PHOTO.convert("P")),
    ],
    ids=lambda image: image.mode,
)
def test_every_kind_of_png_gives_the_same_as_a_clean_one(unusual, clean):
    np.testing.assert_array_equal(pixels(encode(unusual)), pixels(encode(clean.convert("RGB"))))


@pytest.mark.parametrize(("mode", "progressive"), [("CMYK", False), ("L", False), ("RGB", True)])
def test_every_kind_of_jpeg_gives_the_same_as_a_clean_one(mode, progressive):
    image = PHOTO.convert(mode)
    jpeg = encode(image, "JPEG", quality=100, subsampling=0, progressive=progressive)
    assert levels_apart(pixels(jpeg), pixels(encode(image.convert("RGB")))) < 4


@pytest.mark.parametrize("mode", ["RGBA", "LA", "P", "L", "I;16", "RGB"])
def test_what_is_transparent_is_white(mode):
    options = {} if "A" in mode else {"transparency": (0, 0, 0) if mode == "RGB" else 0}
    assert (pixels(encode(Image.new(mode, (9, 9)), **options)) == 1).all()


@pytest.mark.parametrize("kind", ["JPEG", "PNG"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_photo_is_turned_upright_by_its_exif(kind, orientation):
    exif = Image.Exif()
    exif[ExifTags.Base.Orientation] = orientation
    stored = encode(PHOTO, kind, exif=exif)
    upright = encode(ImageOps.exif_transpose(Image.open(io.BytesIO(stored))))
    settings = {"resize": 200, "width": 180, "height": 120}
    assert levels_apart(pixels(stored, **settings), pixels(upright, **settings)) < 1.1


def test_broken_exif_does_not_spoil_a_photo():
    broken = encode(PHOTO, "JPEG", exif=b"Exif\0\0nonsense")
    np.testing.assert_array_equal(pixels(broken), pixels(encode(PHOTO, "JPEG")))


def test_a_jpeg_decoded_at_a_fraction_of_its_size_gives_the_same():
    jpeg = encode(PHOTO.resize((1601, 1203)), "JPEG", quality=95)
    whole = encode(Image.open(io.BytesIO(jpeg)), compress_level=0)
    settings = {"resize": 64, "width": 56, "height": 56}
    assert levels_apart(pixels(jpeg, **settings), pixels(whole, **settings)) < 4


def with_size(jpeg, side):
    at = jpeg.index(b"\xff\xc0") + 5
    return jpeg[:at] + side.to_bytes(2) * 2 + jpeg[at + 4 :]


@pytest.mark.parametrize(
    ("cause", "content"),
    {
        "is empty": b"",
        "is not a JPEG or PNG": b"hello",
        "is a GIF": encode(GREY, "GIF"),
        "is Base64 text": b"/9j/4AAQSkZJRg",
        "is an animated PNG": encode(GREY, save_all=True, append_images=[GREY.rotate(9)]),
        "is damaged": encode(PHOTO, "JPEG")[:5000],
        "is damaged or cut short": encode(PHOTO)[:5000],
        "has 30000x30000 pixels, but the limit": with_size(encode(PHOTO, "JPEG"), 30000),
    }.items(),
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_error_for_a_bad_file_gives_its_position_and_cause(cause, content):
    with pytest.raises(InputError, match=f"Image 2 of 2 {cause}"):
        pixels(encode(GREY), content)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("kind", ["JPEG", "PNG"])
def test_a_damaged_file_is_decoded_or_refused(kind):
    exif = Image.Exif()
    exif[ExifTags.Base.Orientation] = 6
    clean = np.frombuffer(encode(PHOTO.resize((16, 12)), kind, exif=exif), np.uint8)
    random, refused = np.random.default_rng(0), 0
    for _ in range(500):
        damaged = clean.copy()
        damaged[random.integers(len(clean), size=2)] = random.integers(256, size=2)
        try:
            assert pixels(damaged.tobytes(), width=8, height=8).shape == (1, 3, 8, 8)
        except InputError:
            refused += 1
    assert refused


def test_an_image_that_needs_more_than_the_reserved_memory_is_refused():
    large = PHOTO.resize((2000, 1500))
    assert pixels(encode(large, "JPEG"), decode_memory="10Mi").any()
    for content in (encode(large, "JPEG", progressive=True), encode(large, compress_level=0)):
        with pytest.raises(InputError, match=r"limit is 10 MiB.*decodeMemory"):
            pixels(content, decode_memory="10Mi")


def test_many_small_files_cannot_ask_for_a_huge_tensor():
    with pytest.raises(InputError, match="Send fewer"):
        pixels(*[encode(Image.new("1", (1, 1)))] * 1000)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"mean": (0.5, 0.5)}, "one for each channel"),
        ({"color": "grey", "std": (1, 1, 1)}, "one for each channel"),
        ({"std": (0,)}, "std of 0"),
        ({"resize": 100}, "can't crop 224x224"),
        ({"decode_memory": "lots"}, "not a size"),
    ],
)
def test_contradictory_settings_are_refused(settings, cause):
    with pytest.raises(InputError, match=cause):
        operation_of(Step(name="photo", op="image", **settings)).signature()


DECODER = """
import sys
from pathlib import Path
import numpy as np
from shardpipe.ops.registry import operation_of
from shardpipe.api.spec import Step

def kib(field):
    return int(Path("/proc/self/status").read_text().partition(field)[2].split()[0])

step = Step(name="photo", op="image", resize=256)
operation_of(step).signature()
assert "PIL" not in sys.modules
run = operation_of(step).open(None)
files = np.array([sys.stdin.buffer.read()], dtype=object)
before_kib = kib("VmRSS:")
run({"image": files})
print((kib("VmHWM:") - before_kib) * 1024)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads peak memory from /proc")
@pytest.mark.parametrize(
    ("mode", "size", "options", "share"),
    [
        ("RGB", (8160, 6120), {"kind": "JPEG"}, 0.2),
        ("RGB", (4032, 3024), {"kind": "JPEG", "progressive": True}, 1),
        ("RGBA", (4032, 3024), {"compress_level": 1}, 1),
    ],
)
def test_a_large_photo_is_decoded_within_the_reserve(mode, size, options, share):
    content = encode(Image.new(mode, size, "teal"), **options)
    added_bytes = int(subprocess.check_output([sys.executable, "-c", DECODER], input=content))
    assert added_bytes < share * operation_of(STEP).reserve_bytes()
