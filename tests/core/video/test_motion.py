import numpy as np

from shardpipe.video.motion import HEIGHT, QUIET_SECONDS, SAMPLE_SECONDS, WIDTH, MotionDetector


def detections(decoded_frames):
    detector = MotionDetector()
    for number, picture in enumerate(decoded_frames):
        detector.update(picture, number * SAMPLE_SECONDS)
        yield detector.is_moving


def scene(left=None, light=100):
    picture = np.full((HEIGHT, WIDTH), light, np.uint8)
    if left is not None:
        picture[20:28, left : left + 4] = 250
    return picture


def test_noise_light_and_a_flash_are_not_motion():
    rng = np.random.default_rng(0)
    noisy = [scene() + rng.integers(0, 12, (HEIGHT, WIDTH), np.uint8) for _ in range(20)]
    lit = [scene(light=light) for light in (40, 120, 200, 60, 100)]
    assert not any(detections([*noisy, *lit, scene(), scene(left=8), scene(), scene()]))


def test_motion_lasts_through_a_pause_and_ends_after_quiet():
    quiet = round(QUIET_SECONDS / SAMPLE_SECONDS)
    walk = [scene(left) for left in range(0, 30, 5)]
    found = list(detections([*walk, *[walk[-1]] * (quiet - 2), *[scene(50)] * (quiet + 3)]))
    assert found.index(True) == 3
    assert all(found[3:-4])
    assert not found[-1]
