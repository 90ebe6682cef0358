"""What a failed request means, and how long a transient fault is retried."""

import asyncio
import errno
import logging
import random
import ssl
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from email.utils import mktime_tz, parsedate_tz
from typing import Any, Self, TypeVar

from nmfprep.core.errors import NmfprepError
from nmfprep.formats.locations.urls import server_of, without_secrets

ATTEMPTS = 10  # of one request; the pauses between them add up to about 20 s
FIRST_PAUSE_SECONDS = 0.1
LONGEST_PAUSE_SECONDS = 5.0
DEADLINE_SECONDS = 180.0  # no new attempt starts after this long, which matters where each one times out
TIMEOUT_SECONDS = 20.0  # a server that sends nothing for this long has timed out
RETRY_AFTER_SECONDS = 300.0  # how long one request waits, in all, for a server that says when to come back
SHORTEST_RETRY_AFTER_SECONDS = 1.0

_TRANSIENT_STATUSES = {408, 429, *range(500, 600)} - {501, 505}
_TRANSIENT_S3_CODES = {"RequestTimeout", "SlowDown", "InternalError", "ConditionalRequestConflict"}
_TRANSIENT_ERRNOS = {errno.EHOSTUNREACH, errno.ENETUNREACH, errno.ENETDOWN}
# By name, since the libraries that define them need not be installed.
_TRANSIENT_CLASSES = {
    "ConnectionError",  # Python's and botocore's
    "TimeoutError",
    "ClientConnectionError",
    "ClientPayloadError",
    "HTTPClientError",
    "IncompleteReadError",
    "ResponseParserError",
    "ServiceRequestError",  # Azure's
    "ServiceResponseError",
}

log = logging.getLogger("nmfprep")
T = TypeVar("T")

_closed_until: dict[str, float] = {}  # by server, for the requests of all threads; in monotonic time


class StatusError(Exception):
    """An HTTP answer that is no success."""

    def __init__(self, message: str, status: int = 0, retry_headers: Any = None) -> None:
        super().__init__(message)
        self.status, self.headers = status, retry_headers

    @classmethod
    def of(cls, reply: Any) -> Self:
        """It keeps no other headers, since they may hold cookies, and an error travels from worker to command."""
        headers = {name: reply.headers.get(name, "") for name in ("retry-after", "date")}
        return cls(f"the server answers {reply.status} {reply.reason}", reply.status, headers)


async def raise_if_transient(request: Any, send: Callable[[Any], Awaitable[Any]]) -> Any:
    """A middleware for a library that would otherwise repeat each of our attempts, and ignore Retry-After."""
    reply = await send(request)
    if reply.status in _TRANSIENT_STATUSES:
        reply.close()
        raise StatusError.of(reply)
    return reply


def _causes(error: BaseException) -> list[Any]:
    """The error, and those that it wraps."""
    causes: list[Any] = [error]
    while causes[-1].__cause__ not in (None, *causes):
        causes.append(causes[-1].__cause__)
    return causes


def is_transient(error: BaseException) -> bool:
    """Whether the same request may succeed later."""
    causes = _causes(error)
    if any(isinstance(cause, ssl.SSLCertVerificationError | NmfprepError) for cause in causes):
        return False
    return any(map(_looks_transient, causes))


def _looks_transient(error: Any) -> bool:
    if isinstance(reply := getattr(error, "response", None), dict):  # botocore
        status = reply.get("ResponseMetadata", {}).get("HTTPStatusCode")
        return status in _TRANSIENT_STATUSES or reply.get("Error", {}).get("Code") in _TRANSIENT_S3_CODES
    return (
        _status(error) in _TRANSIENT_STATUSES
        or getattr(error, "errno", None) in _TRANSIENT_ERRNOS
        or any(kind.__name__ in _TRANSIENT_CLASSES for kind in type(error).__mro__)
    )


def _status(error: Any) -> Any:
    """The HTTP status, which each library keeps in another place."""
    if type(error) is OSError and str(error).startswith("Forbidden"):  # gcsfs
        return 403
    return next(
        filter(None, (getattr(error, name, None) for name in ("status", "status_code", "code"))), None
    )


def retry_after(error: BaseException) -> float | None:
    """The seconds for which the server has asked to be left alone."""
    for cause in _causes(error):
        reply = getattr(cause, "response", None) or cause
        if isinstance(reply, dict):  # botocore
            headers = reply.get("ResponseMetadata", {}).get("HTTPHeaders", {})
        else:
            headers = getattr(reply, "headers", None) or {}
        if (asked := headers.get("retry-after", "").strip()).replace(".", "", 1).isdecimal():
            return float(asked)
        with suppress(ValueError, OverflowError):
            if date := parsedate_tz(asked):
                now = parsedate_tz(headers.get("date", ""))  # The server's clock may differ from ours.
                return mktime_tz(date) - (mktime_tz(now) if now else time.time())
    return None


def _plain(error: Exception) -> Exception:
    """The error as Python's own, where that has one for it, and with no secret in its text or its causes."""
    text, status = without_secrets(str(error)).strip(), _status(error)
    kinds = {401: PermissionError, 403: PermissionError, 404: FileNotFoundError, 412: FileExistsError}
    if getattr(error, "error_code", None) == "BlobAlreadyExists":  # Azure's 409 has other meanings too.
        status = 412
    if status in kinds:
        return kinds[status](" ".join(text.splitlines()[:2]))
    if any(without_secrets(str(cause)) != str(cause) for cause in _causes(error)):
        builtin = next(kind for kind in type(error).__mro__ if kind.__module__ == "builtins")
        return builtin(text) if OSError in builtin.__mro__[1:] else ConnectionError(text)
    return error


async def retried(location: str, request: Callable[[], Awaitable[T]]) -> T:
    """Make a request until it succeeds or fails for good. An outage ends in a plain `NmfprepError`."""
    server, faults = server_of(location), 0
    began = counted_from = time.monotonic()
    while True:
        while (pause := _closed_until.get(server, 0) - time.monotonic()) > 0:
            # All waiting requests wake together. Otherwise the first could use up the server's limit each time.
            await asyncio.sleep(pause)
            counted_from = time.monotonic()
        try:
            return await request()
        except Exception as error:
            fault, can_retry, asked = _plain(error), is_transient(error), retry_after(error)
            if fault is error and not can_retry:
                raise
        # Out here, what is raised does not hold the library's error, which may quote a signed URL.
        if not can_retry:
            raise fault
        cause = str(fault).rstrip(".") or type(fault).__name__
        if asked is not None:
            if time.monotonic() + asked - began > RETRY_AFTER_SECONDS:
                raise NmfprepError(
                    f"{location} could not be reached: {cause}, and asks to wait for {asked:,.0f} s more. A request "
                    f"waits for {RETRY_AFTER_SECONDS:.0f} s at most. Run the same command again later."
                ) from fault
            _close(server, max(asked, SHORTEST_RETRY_AFTER_SECONDS))
            continue
        faults += 1
        if faults >= ATTEMPTS or time.monotonic() - counted_from >= DEADLINE_SECONDS:
            raise NmfprepError(
                f"{location} could not be reached in {faults} attempts: {cause}. "
                "Run the same command again once the server answers."
            ) from fault
        log.debug("A request for %s failed, and is repeated: %s", location, cause)
        pause = min(FIRST_PAUSE_SECONDS * 2 ** (faults - 1), LONGEST_PAUSE_SECONDS)
        await asyncio.sleep(pause + random.uniform(0, FIRST_PAUSE_SECONDS))


def _close(server: str, seconds: float) -> None:
    now, before = time.monotonic(), _closed_until.get(server, 0)
    if before <= now and seconds > LONGEST_PAUSE_SECONDS:
        log.info("%s limits its requests. Waiting for %.0f s, as it asks.", server, seconds)
    _closed_until[server] = max(before, now + seconds)
