"""Importing optional packages."""

import importlib
from types import ModuleType

from geosae.errors import MissingExtraError


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or say which extra of geosae installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"This needs the package {module!r}, which comes with the extra {extra!r}. "
            f'In the folder of geosae, run: pip install ".[{extra}]"'
        ) from error
