"""Addresses of files, with the credentials that are added only as a request is sent."""

import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from pathlib import PurePosixPath
from typing import Any, TypeVar
from urllib.parse import parse_qs, urlsplit

from requests import Response

from geosae.sources.access import current_access
from geosae.sources.transfer.credentials import conceal, credential
from geosae.sources.transfer.http import RefusedError, exchange, json_with

T = TypeVar("T")

_AZURE_STORAGE = ".blob.core.windows.net"
_FORMATS = (".csv", ".geojson", ".gz", ".json", ".nc", ".parquet", ".pbf", ".tif", ".zip")
_tokens: dict[str, tuple[str, datetime]] = {}
_signing = threading.Lock()


@dataclass(frozen=True)
class Link:
    """A remote file. It holds no secret, so it can be a cache key or go to another machine."""

    url: str
    credentials: Mapping[str, str] = field(default_factory=dict)
    """Query parameters, each with the environment variable that holds its value."""
    sign: str | None = None
    """The service that gives tokens for Azure storage."""

    @property
    def host(self) -> str:
        """The server's name."""
        return urlsplit(self.url).hostname or ""

    @property
    def name(self) -> str:
        """The last part of the path."""
        return urlsplit(self.url).path.rstrip("/").rpartition("/")[2]

    @property
    def suffix(self) -> str:
        """The ending that tells the file's format, also where the query names the file."""
        endings = (PurePosixPath(name).suffix.lower() for name in (self.name, self.url))
        return next((ending for ending in endings if ending in _FORMATS), "")

    def get(self, read: Callable[[Response], T], **request: Any) -> T:
        """Request the file. A token that has expired on the way is renewed once."""
        if not (self.sign and self.host.endswith(_AZURE_STORAGE)):
            secrets = {name: credential(variable) for name, variable in self.credentials.items()}
            return exchange(self.url, read, params=secrets, **request)
        token = self._token()
        try:
            return exchange(self.url, read, params=token, **request)
        except RefusedError as error:
            if error.status not in (401, 403):
                raise
        return exchange(self.url, read, params=self._token(refused=token), **request)

    def _token(self, refused: str | None = None) -> str:
        container = urlsplit(self.url).path.split("/")[1]
        service = f"{self.sign}/{self.host.removesuffix(_AZURE_STORAGE)}/{container}"
        key = current_access().address(service)
        soon = datetime.now(UTC) + timedelta(minutes=1)
        with _signing:
            token, expiry = _tokens.get(key, ("", soon))
            if token == refused or expiry <= soon:
                answer = exchange(service, json_with("token", "msft:expiry"))
                token = conceal(answer["token"])
                for signature in parse_qs(token).get("sig", []):
                    conceal(signature)
                _tokens[key] = token, datetime.fromisoformat(answer["msft:expiry"])
        return token
