"""Where the data sets that are not part of the project are found."""

import os
from pathlib import Path


class Unavailable(Exception):
    """Something optional is missing; the message says what, and how to get it."""


def data_folder():
    """Return the folder that LMSOLVE_DATA names."""
    if not (folder := os.environ.get("LMSOLVE_DATA")):
        raise Unavailable("set LMSOLVE_DATA to a folder that holds NIST's 27 .dat files in nist/")
    return Path(folder)
