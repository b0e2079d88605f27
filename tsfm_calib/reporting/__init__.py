"""Figures of an audit, and the HTML page that holds them."""

import os
from pathlib import Path

from tsfm_calib.atomic import check_writable
from tsfm_calib.messages import InputError


def check_report(path: str | os.PathLike[str]) -> None:
    """Refuse a path that cannot take the report. Asking for the suffix keeps a slip from replacing a data file."""
    check_writable(path)
    if Path(path).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"The report is a web page, but would go to {path}: give a name that ends in .html.")
