"""Every request that geosae makes: within the service's limits, counted, and tried again."""

import json
import re
import threading
from collections.abc import Callable, Container, Iterator
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from typing import Any, TypeVar
from urllib.parse import urlsplit

import requests
from requests import Response

from geosae.errors import SourceError
from geosae.runtime.parallel import pause
from geosae.sources.access import current_access
from geosae.sources.transfer.credentials import redact, shown

T = TypeVar("T")

ATTEMPTS = 5
_FIRST_PAUSE_SECONDS = 2
_LONGEST_PAUSE_SECONDS = 600
_CONNECT_SECONDS = 20
_PASSING_STATUSES = {408, 425, 429, 500, 502, 503, 504}

# Object stores take whatever we send. Any other server is someone's own machine.
_OBJECT_STORES = (".amazonaws.com", ".windows.net", ".googleapis.com", ".source.coop")
_ONE_AT_A_TIME = ("overpass-api.de", "geofabrik.de", "acleddata.com", "opencellid.org")
_slots: dict[str, threading.Semaphore] = {}
_per_thread = threading.local()


class BadAnswerError(Exception):
    """An answer that is not what was asked for, and may be better next time."""


class UnavailableError(SourceError):
    """Every attempt failed."""


class RefusedError(SourceError):
    """The server refused a request, and would do so again."""

    def __init__(self, message: str, status: int = 0) -> None:
        super().__init__(message)
        self.status = status


def exchange(
    url: str,
    read: Callable[[Response], T],
    *,
    method: str = "GET",
    accept: Container[int] = (),
    patience: float = 120,
    prepare: Callable[[], dict[str, Any]] = dict,
    **request: Any,
) -> T:
    """Send a request and return what `read` makes of the answer.

    Reading is part of the attempt, since a connection can drop at any byte; `read` asks for
    another attempt with `BadAnswerError`. It sees statuses of 400 and over only if they are in
    `accept`. `prepare` gives the parts of the request that change between attempts.
    """
    address = current_access().address(url)
    with _slots_for(urlsplit(url).hostname or ""):
        for attempt in range(1, ATTEMPTS + 1):
            pause()
            wait: float = _FIRST_PAUSE_SECONDS * 2 ** (attempt - 1)
            try:
                with _send(method, address, patience, request | prepare()) as response:
                    status = response.status_code
                    if status < 400 or status in accept:
                        return read(response)
                    problem = f"it answered {status}{quoted(response)}"
                    if status not in _PASSING_STATUSES:
                        raise RefusedError(f"Could not get {shown(url)}: {problem}.", status)
                    wait = max(wait, _retry_after(response))
            except BadAnswerError as error:
                problem = redact(str(error))
            except requests.RequestException as error:
                problem = _cause(error)
            if wait > _LONGEST_PAUSE_SECONDS:
                problem += f", and asks us to wait {wait / 60:.0f} minutes"
                break
            if attempt < ATTEMPTS:
                pause(wait)
    raise UnavailableError(
        f"Could not get {shown(url)}: {problem}. Check the connection, or try again later; the "
        "next run goes on from what has arrived."
    )


def chunks(response: Response) -> Iterator[bytes]:
    """The answer's bytes as they arrive, counted against the download limit."""
    meter, what = current_access().meter, shown(response.url)
    meter.expect(int(response.headers.get("Content-Length", 0)), what)
    for number, chunk in enumerate(response.iter_content(1 << 16)):
        if number == 0 and re.match(rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype html|html)", chunk):
            raise BadAnswerError(f"it sent a web page in place of data ({excerpt(chunk)})")
        pause()
        meter.add(len(chunk), what)
        yield chunk


def read_bytes(response: Response) -> bytes:
    """The whole answer."""
    return b"".join(chunks(response))


def json_with(*keys: str) -> Callable[[Response], dict[str, Any]]:
    """A reader for a JSON object that must have `keys`."""

    def read(response: Response) -> dict[str, Any]:
        content = read_bytes(response)
        try:
            answer = json.loads(content)
        except ValueError:
            answer = None
        if not isinstance(answer, dict) or any(answer.get(key) is None for key in keys):
            raise BadAnswerError(f"its answer was not the JSON expected ({excerpt(content)})")
        return answer

    return read


def quoted(response: Response) -> str:
    """The beginning of a refusal's text, in brackets."""
    text = excerpt(next(response.iter_content(8192), b""))
    return f" ({text})" if text != "nothing" else ""


def excerpt(content: bytes) -> str:
    """The first words of an answer, without markup or secrets."""
    words = re.sub(r"<[^>]*>|[^\w\s.,:;'\"{}()*/@=-]", " ", redact(content.decode(errors="ignore")))
    return " ".join(words.split())[:200] or "nothing"


def _send(method: str, address: str, patience: float, request: dict[str, Any]) -> Response:
    if not hasattr(_per_thread, "session"):
        _per_thread.session = requests.Session()
        _per_thread.session.headers["User-Agent"] = "geosae (small area estimation)"
    timeout = (_CONNECT_SECONDS, patience)
    return _per_thread.session.request(method, address, stream=True, timeout=timeout, **request)


def _slots_for(host: str) -> threading.Semaphore:
    most = 8 if host.endswith(_OBJECT_STORES) else 1 if host.endswith(_ONE_AT_A_TIME) else 3
    return _slots.setdefault(host, threading.Semaphore(most))


def _retry_after(response: Response) -> float:
    value = response.headers.get("Retry-After", "0").strip()
    if value.isdecimal():
        return float(value)
    try:
        return (parsedate_to_datetime(value) - datetime.now(UTC)).total_seconds()
    except (TypeError, ValueError):
        return 0


def _cause(error: requests.RequestException) -> str:
    # The library's own text is not used, because it repeats the address with its query.
    if isinstance(error, requests.exceptions.SSLError):
        return "its certificate is not trusted (behind a firewall, set REQUESTS_CA_BUNDLE)"
    if isinstance(error, requests.exceptions.ProxyError):
        return "the proxy did not connect (see HTTPS_PROXY)"
    if isinstance(error, requests.Timeout):
        return "it did not answer in time"
    return "the connection failed"
