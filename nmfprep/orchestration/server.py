"""The server that a command reports to: the configured one, or one of its own. Prefect is imported late."""

import asyncio
import os
import secrets
import shutil
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from concurrent.futures import wait
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, cast
from urllib.parse import urlsplit
from urllib.request import getproxies_environment

import psutil

from nmfprep.core.errors import NmfprepError

START_SECONDS = 120.0  # importing Prefect from a busy shared file system can be slow
ANSWER_SECONDS = 15.0
NO_ANALYTICS = {
    "DO_NOT_TRACK": "1",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
}
_LEAN = {
    "PREFECT_API_BLOCKS_REGISTER_ON_START": "false",
    "PREFECT_UI_ENABLED": "false",
    "PREFECT_SERVER_SERVICES_TRIGGERS_ENABLED": "false",
    "PREFECT_SERVER_SERVICES_EVENT_PERSISTER_ENABLED": "false",
}


class LostError(NmfprepError):
    """No flow run could be begun. The job does not need one."""


@contextmanager
def environment(**values: str) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in values}
    os.environ.update(values)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


def without_prefect_settings() -> dict[str, str]:
    """The environment for a server that must not touch the user's own database."""
    return {name: value for name, value in os.environ.items() if not name.upper().startswith("PREFECT_")}


def no_proxy() -> str:
    """The hosts that are reached without the user's HTTP proxy, with loopback among them."""
    return ",".join(filter(None, [getproxies_environment().get("no"), "127.0.0.1"]))


def configured_url() -> str | None:
    """The API's address, from the environment, a profile, or any other place where Prefect looks."""
    from prefect.settings import get_current_settings

    return get_current_settings().api.url or None


def check_answers(url: str) -> None:
    """Prefect's own client would retry for a minute and end in a traceback."""
    import httpx
    from prefect.client.orchestration import get_client
    from prefect.settings import PREFECT_CLIENT_MAX_RETRIES, temporary_settings

    try:
        with (
            temporary_settings({PREFECT_CLIENT_MAX_RETRIES: 0}),
            get_client({"timeout": ANSWER_SECONDS}, sync_client=True) as client,
        ):
            client.hello().raise_for_status()
    except (httpx.HTTPError, httpx.InvalidURL, OSError, RuntimeError, ValueError) as error:
        raise unusable(url, error) from error


def unusable(url: str, error: BaseException) -> NmfprepError:
    """Neither the URL's user part nor the client's message, which repeats it, is shown."""
    status = getattr(getattr(error, "response", None), "status_code", None)
    with suppress(ValueError):
        parts = urlsplit(url)
        url = parts._replace(netloc=parts.netloc.rpartition("@")[2], query="").geturl()
    if status in (401, 403):
        cause, cure = "refuses our credentials", "Set PREFECT_API_AUTH_STRING or PREFECT_API_KEY"
    elif status:
        cause, cure = f"answers with status {status}", "Check the address, which usually ends in /api"
    else:
        cause, cure = f"cannot be reached ({str(error) or type(error).__name__})", "Start it"
    return NmfprepError(
        f"The Prefect server at {url} {cause}. {cure}, unset PREFECT_API_URL, or give --no-prefect."
    )


def flush(seconds: float) -> None:
    """Send the task states and logs that Prefect still holds, and drop what has not gone in this time."""
    from prefect.events.worker import EventsWorker
    from prefect.logging.handlers import APILogWorker

    sending: list[Any] = []
    for worker in (EventsWorker, APILogWorker):
        sending += cast(Any, worker.drain_all(timeout=0)).not_done
    if wait(sending, max(0.0, seconds)).not_done:
        _cancel(sending)


def _cancel(sending: list[Any]) -> None:
    """Python's exit would wait for these for ever, and Prefect has no public way to stop them."""
    with suppress(ImportError, AttributeError):
        from prefect._internal.concurrency.threads import get_global_loop

        loop: Any = get_global_loop().loop

        def cancel_services() -> None:
            for task in asyncio.all_tasks(loop):
                if getattr(task.get_coro(), "__name__", "") == "_run":
                    task.cancel()

        for _ in range(10):  # One that is cancelled still tries to close its connection politely.
            loop.call_soon_threadsafe(cancel_services)
            if not wait(sending, 0.05).not_done:
                return


@dataclass(frozen=True)
class OwnServer:
    """A server that has been told to start."""

    process: "subprocess.Popen[bytes]"
    home: Path
    password: str

    @cached_property
    def _port(self) -> int:
        assert self.process.stdout is not None
        deadline = threading.Timer(START_SECONDS, self.stop)
        deadline.start()
        try:
            line = self.process.stdout.readline()
        finally:
            deadline.cancel()
        if not line.strip().isdigit():
            said = (self.home / "log").read_text(errors="replace").strip().rpartition("\n")[2]
            raise LostError(f"The temporary Prefect server did not start ({said or 'it was stopped'})")
        return int(line)

    def stop(self) -> None:
        if self.process.poll() is None:
            with suppress(psutil.NoSuchProcess):
                for child in psutil.Process(self.process.pid).children(recursive=True):
                    child.kill()
            self.process.kill()

    @contextmanager
    def in_use(self) -> Iterator[str]:
        """Wait until it is ready, and point Prefect's client at it. Yields its address."""
        from prefect import settings

        url = f"http://127.0.0.1:{self._port}/api"
        updates = {
            settings.PREFECT_API_URL: url,
            settings.PREFECT_API_AUTH_STRING: self.password,
            settings.PREFECT_LOCAL_STORAGE_PATH: self.home / "storage",
            settings.PREFECT_LOGGING_TO_API_ENABLED: False,
        }
        with environment(no_proxy=no_proxy()), settings.temporary_settings(updates):
            yield url


@contextmanager
def own_server() -> Iterator[OwnServer]:
    """Start a server on a free loopback port, without waiting for it. It shares nothing with any other."""
    home, password = Path(tempfile.mkdtemp(prefix="nmfprep-prefect-")), f"nmfprep:{secrets.token_hex()}"
    own = {"PREFECT_HOME": str(home), "PREFECT_SERVER_API_AUTH_STRING": password}
    try:
        with (
            (home / "log").open("wb") as log,
            subprocess.Popen(
                [sys.executable, "-P", str(Path(__file__).with_name("server_process.py"))],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                cwd=home,  # Prefect reads .env and prefect.toml where it starts.
                env=without_prefect_settings() | NO_ANALYTICS | _LEAN | own,
                start_new_session=True,  # Ctrl-C is the command's to answer.
            ) as process,
        ):
            server = OwnServer(process, home, password)
            try:
                yield server
            finally:
                server.stop()
    finally:
        shutil.rmtree(home, ignore_errors=True)


@contextmanager
def head_start() -> Iterator[OwnServer | None]:
    """A server of our own, unless one is plainly configured. Its start takes longer than all other steps
    before the work, so a command begins with it, even before it can read Prefect's profiles."""
    if os.environ.get("PREFECT_API_URL"):
        yield None
    else:
        with own_server() as server:
            yield server
