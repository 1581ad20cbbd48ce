"""Show the book on this machine: the built site, or the notebooks in JupyterLab."""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any

from booktools import ROOT, kernel_environment

LAB_COMMAND = [sys.executable, "-m", "jupyterlab"]


class _QuietHandler(SimpleHTTPRequestHandler):
    def handle(self) -> None:
        with suppress(ConnectionError):  # the reader has gone on to another page
            super().handle()

    def log_message(self, format: str, *args: Any) -> None:
        pass


class _Server(ThreadingHTTPServer):
    request_queue_size = 128  # a page asks for many files at once


@contextmanager
def served(folder: Path, port: int = 0) -> Iterator[str]:
    """Serve `folder` on the loopback interface, and give its address."""
    with _Server(("127.0.0.1", port), partial(_QuietHandler, directory=str(folder))) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


def lab_environment() -> dict[str, str]:
    """Variables under which JupyterLab opens the chapters as notebooks, as it does on Binder."""
    folders = filter(None, [str(ROOT / "binder"), os.environ.get("JUPYTER_CONFIG_PATH")])
    settings = {"JUPYTER_CONFIG_PATH": os.pathsep.join(folders)}
    return {**os.environ, **kernel_environment(sliders="live"), **settings}
