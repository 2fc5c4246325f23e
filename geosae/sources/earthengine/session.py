"""Starting the Earth Engine client, and turning its failures into ours."""

import os
import threading
from collections.abc import Callable
from typing import Any, TypeVar

from requests import Response

from geosae.errors import SourceError
from geosae.runtime.extras import require
from geosae.sources.transfer.credentials import MissingCredentialError, conceal, redact
from geosae.sources.transfer.http import BadAnswerError, exchange, read_bytes

T = TypeVar("T")

PROJECT_VARIABLE = "EARTHENGINE_PROJECT"
_PATIENCE_SECONDS = 330  # The service gives up on a computation after five minutes.
_SIGNS_OF_TOO_MUCH = (
    "memory limit",
    "timed out",
    "too many pixels",
    "too large",
    "size exceeds",
    "must be less than or equal to",
)
_starting = threading.Lock()


class TooMuchError(SourceError):
    """Earth Engine refused a request for its size."""


def client() -> Any:
    """The `ee` module, signed in. A session that the user has started is left as it is."""
    ee = require("ee", "earthengine")
    with _starting:
        if not ee.data.is_initialized():
            _sign_in(ee)
    return ee


def ask(request: Callable[[Any], T]) -> T:
    """The result of `request(ee)`."""
    ee = client()
    try:
        return request(ee)
    except ee.EEException as error:
        message = redact(str(error))[:400]
        too_much = any(sign in message.lower() for sign in _SIGNS_OF_TOO_MUCH)
        failure = TooMuchError if too_much else SourceError
        raise failure(f"Earth Engine refused a request: {message}") from None


def _sign_in(ee: Any) -> None:
    refused = (ee.EEException, require("google.auth.exceptions", "earthengine").GoogleAuthError)
    try:
        ee.Initialize(project=os.environ.get(PROJECT_VARIABLE) or None, http_transport=_Transport())
    except BaseException as error:
        ee.Reset()
        if not isinstance(error, refused):
            raise
        raise MissingCredentialError(
            f"Could not sign in to Earth Engine ({' '.join(redact(str(error)).split())[:300]}).\n"
            "Register a Cloud project at https://code.earthengine.google.com/register, then run:\n"
            "    earthengine authenticate\n"
            "    earthengine set_project YOUR-PROJECT\n"
            f"The environment variable {PROJECT_VARIABLE} can name the project instead."
        ) from None


class _Transport:
    """Sends the client's requests as all of ours are sent: counted, limited and tried again."""

    def request(
        self, uri: str, method: str = "GET", body: Any = None, headers: Any = None, **unused: Any
    ) -> tuple[Any, bytes]:
        if token := (headers or {}).get("authorization", "").removeprefix("Bearer "):
            conceal(token)
        return exchange(
            uri,
            _as_httplib2,
            method=method,
            accept={400, 401, 403, 404, 413},
            patience=_PATIENCE_SECONDS,
            data=body,
            headers=headers,
        )


def _as_httplib2(response: Response) -> tuple[Any, bytes]:
    content = read_bytes(response) if response.ok else response.content
    if response.ok and not content:
        raise BadAnswerError("its answer was empty")
    httplib2 = require("httplib2", "earthengine")
    return httplib2.Response({**response.headers, "status": response.status_code}), content
