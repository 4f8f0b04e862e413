"""Where to find the data sets and the rivals that do not come with the project."""

import os
from importlib import import_module
from pathlib import Path


class Unavailable(Exception):
    """Something optional is missing; the message says what, and how to get it."""


def data_folder():
    """Return the folder that LMSOLVE_DATA names."""
    if not (folder := os.environ.get("LMSOLVE_DATA")):
        raise Unavailable(
            "set LMSOLVE_DATA to a folder that holds nist/, maros_meszaros/, bundle/, "
            "pose_graphs/ and power_grids/"
        )
    return Path(folder)


def optional(module, package):
    try:
        return import_module(module)
    except ImportError as error:
        raise Unavailable(f"not installed: pip install {package}") from error
