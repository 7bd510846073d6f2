"""The system's Chromium, driven by Playwright."""

import shutil
from contextlib import contextmanager

import pytest
from playwright.sync_api import expect, sync_playwright

PATIENCE_MS = 120_000


@contextmanager
def chromium():
    if not (program := shutil.which("chromium")):
        pytest.skip("The page is tested in `chromium`, which is not installed.")
    expect.set_options(timeout=PATIENCE_MS)
    # No name resolves, so the browser's own services reach nobody.
    offline = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=[offline])
