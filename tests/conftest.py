"""The built site, and a browser in which to look at it."""

import os

import pytest

from booktools import SITE
from booktools.browser import NO_CHROMIUM, chromium, find_chromium


def missing(reason):
    if os.environ.get("STARLIB_REQUIRE_BROWSER"):
        pytest.fail(reason)
    pytest.skip(reason)


@pytest.fixture(scope="session")
def site():
    if not (SITE / "index.html").exists():
        missing("The site is not built; run make book.")
    return SITE


@pytest.fixture(scope="session")
def needs_chromium():
    if find_chromium() is None:
        missing(f"Browser tests skipped. {NO_CHROMIUM}")


@pytest.fixture(scope="module")
def browser(needs_chromium):
    with chromium() as opened:
        yield opened
