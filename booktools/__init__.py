"""What turns the pages in book/ into a site and a PDF. Run ``python -m booktools --help``."""

import os
import sysconfig
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
SITE = ROOT / "_build" / "html"


def kernel_environment(sliders: str) -> dict[str, str]:
    """Variables for a kernel that runs a chapter; `sliders` is "live", "static" or "test"."""
    return {
        # The matrices are small, so further BLAS threads would only wait for one another.
        **dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1"),
        # A cell may call the starlib command, whether or not the environment was activated.
        "PATH": os.pathsep.join([sysconfig.get_path("scripts"), *os.get_exec_path()]),
        "STARLIB_SLIDERS": sliders,
    }
