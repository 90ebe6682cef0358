"""Which client serves a URL."""

import asyncio
from functools import partial

import fsspec

from nmfprep.core.errors import InputError
from nmfprep.formats.locations.remote import Client, wait
from nmfprep.formats.locations.retries import retried
from nmfprep.formats.locations.s3 import S3Client, s3_options
from nmfprep.formats.locations.urls import is_chain, is_web


def client(url: str) -> Client:
    """It keeps no listing, which would hide the files that arrive in an inbox and the ones that change."""
    try:
        return _chained(url) if is_chain(url) else _plain(url)
    except (ImportError, ValueError) as error:
        raise InputError(f"{url} cannot be opened: {error}") from None


def _plain(url: str) -> Client:
    """As `fsspec.url_to_fs`, which would cut a path at ::."""
    protocol = url.partition("://")[0]
    kind = fsspec.get_filesystem_class(protocol)
    options = {**kind._get_kwargs_from_urls(url), "use_listings_cache": False}
    if is_web(url):
        from nmfprep.formats.locations.web import WebClient

        return WebClient(url, kind(**options), url)
    if protocol in ("s3", "s3a"):
        return S3Client(url, kind(**options, **s3_options()), kind._strip_protocol(url))
    return Client(url, kind(**options), kind._strip_protocol(url))


def _chained(url: str) -> Client:
    for link in url.split("::")[:-1]:
        if link.partition("://")[2] and not is_chain(link):
            raise ValueError("in a chain of file systems, a name cannot hold ::")
    # Opening an archive already reads from it.
    system, path = wait(retried(url, partial(asyncio.to_thread, fsspec.url_to_fs, url)))
    system.invalidate_cache()
    return Client(url, system, path)
