"""What turns the pages in book/ into a site and a PDF. Run ``python -m booktools --help``."""

from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
SITE = ROOT / "_build" / "html"

# The matrices are small, so further BLAS threads would only wait for one another.
ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
