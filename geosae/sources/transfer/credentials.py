"""Credentials: read from the environment, and removed from whatever is shown."""

import logging
import os
from urllib.parse import quote, quote_plus, urlsplit

from geosae.errors import InputError

_secrets: set[str] = set()


def credential(variable: str) -> str:
    """The value of an environment variable, from now on hidden in messages and logs."""
    if not (value := os.environ.get(variable, "").strip()):
        raise MissingCredentialError(
            f"The environment variable {variable} is not set. Set it in the terminal that runs "
            f'geosae: export {variable}="..." (macOS, Linux) or $env:{variable}="..." (PowerShell).'
        )
    return conceal(value)


class MissingCredentialError(InputError):
    """A route needs an account, and none is set up."""


def conceal(secret: str) -> str:
    """Hide `secret` from now on, and return it."""
    _secrets.update({secret, quote(secret, safe=""), quote_plus(secret)})
    return secret


def redact(text: str) -> str:
    """`text` without any secret that this process has handled."""
    for secret in sorted(_secrets, key=len, reverse=True):
        text = text.replace(secret, "***")
    return text


def shown(url: str) -> str:
    """An address without the parts that can hold a secret.

    >>> shown("https://me:secret@example.org/cells.csv?token=secret")
    'https://example.org/cells.csv'
    """
    parts = urlsplit(url)
    return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}"


def _redact_record(record: logging.LogRecord) -> bool:
    record.msg, record.args = redact(record.getMessage()), ()
    return True


# urllib3 logs each address with its query, which is where some services want their token.
for _logger in ("urllib3.connectionpool", "urllib3.connection"):
    logging.getLogger(_logger).addFilter(_redact_record)
