"""Locations: a local path, or a URL that fsspec understands."""

import os
import re
from pathlib import Path

from nmfprep.core.errors import InputError

# Azure's abfs://container@account has an @ and no secret. On the web a lone user name is often a token.
_USER_INFO = re.compile(r"://[^/@:]*:(?!\d+/)[^@]*@|https?://[^/@]+@", re.IGNORECASE)
_SIGNED_QUERY = re.compile(
    r"[?&](?:sig|[^=&]*(?:signature|credential|token|secret|passw|key|auth)[^=&]*)=", re.IGNORECASE
)


def is_url(location: str) -> bool:
    return re.match(r"[A-Za-z][\w+.:-]+://", location) is not None


def absolute(location: str | os.PathLike[str]) -> str:
    """The absolute path, or the URL unchanged. Links are not followed: a header lies beside the link."""
    location = os.fspath(location)
    return location if is_url(location) else os.path.normpath(Path(location).expanduser().absolute())


def refuse_credentials(location: str | os.PathLike[str]) -> None:
    """Refuse a URL that carries a secret, since locations are written to stores and logs."""
    location = os.fspath(location)
    if is_url(location) and (_USER_INFO.search(location) or _SIGNED_QUERY.search(location)):
        raise InputError(
            "A URL holds a password, token or signature, which would end up in the store and the logs. "
            "Give the plain URL, and put the credentials in environment variables or fsspec's configuration."
        )


def base_name(location: str) -> str:
    """The last part of the path."""
    return location.rstrip("/").rpartition("/")[2] if is_url(location) else Path(location).name


def suffix(location: str) -> str:
    """The extension, in lower case and with its dot."""
    return Path(base_name(location)).suffix.lower()


def without_suffix(location: str) -> str:
    return location[: len(location) - len(suffix(location))]
