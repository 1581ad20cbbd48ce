"""Where the book is hosted: the one setting from which every outward link is made."""

import os
import re
import subprocess
from pathlib import Path

from booktools import ROOT

VARIABLE = "BOOK_REPOSITORY"
# The hosts that both Binder and the theme know. A user name or token before the host is dropped.
HOSTED = re.compile(
    r"(?:[a-z+]+://)?(?:[^/]*@)?(github\.com|gitlab\.com)(?::\d+(?=/))?[:/]"
    r"([\w.-]+/[\w.-]+?)(?:\.git)?/?"
)


def repository_url(checkout: Path = ROOT) -> str | None:
    """The repository's web address: from BOOK_REPOSITORY if that is set, else from git."""
    if VARIABLE not in os.environ:
        return web_address(_origin(checkout))
    given = os.environ[VARIABLE]
    if given and not web_address(given):
        raise ValueError(
            f"{VARIABLE} is not a repository on GitHub or GitLab; give it in the form "
            "https://github.com/OWNER/NAME, or leave it empty for no launch buttons."
        )
    return web_address(given)


def web_address(remote: str) -> str | None:
    """The page of a git remote on GitHub or GitLab, or None for any other.

    >>> web_address("git@github.com:OWNER/NAME.git")
    'https://github.com/OWNER/NAME'
    """
    found = HOSTED.fullmatch(remote.strip())
    return f"https://{found[1]}/{found[2]}" if found else None


def site_url(repository: str | None) -> str | None:
    """Where the workflow publishes the site of a repository on GitHub."""
    if repository is None or not repository.startswith("https://github.com/"):
        return None
    owner, name = repository.split("/")[-2:]
    host = f"{owner.lower()}.github.io"
    return f"https://{host}/" if name.lower() == host else f"https://{host}/{name}/"


def _origin(checkout: Path) -> str:
    if not (checkout / ".git").exists():  # or git would answer for a repository further up
        return ""
    try:
        command = ["git", "remote", "get-url", "origin"]
        return subprocess.run(command, cwd=checkout, capture_output=True, text=True).stdout
    except FileNotFoundError:
        return ""
