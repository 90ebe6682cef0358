"""The decorators behind every compiled kernel."""

import gc
import hashlib
import logging
import re
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, wraps
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core import codegen, compiler, event, registry
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import lower_builtin, type_callable

F = TypeVar("F", bound=Callable[..., Any])

# Reassociation lets sums vectorise. Full fastmath would also assume away the NaNs that we test for.
_FLAGS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}
_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(r"^from nmfprep\.([\w.]+) import (\([^)]*\)|.*)", re.MULTILINE)
# A process waits this long for another that compiles the same kernel. That one may have been paused.
LOCK_SECONDS, LOCK_POLL_SECONDS = 30.0, 0.05

log = logging.getLogger("nmfprep")
KERNELS: list[Any] = []  # those of the modules imported so far


def kernel(function: F) -> F:
    """Compile on first call, and cache beside the source, else in the user's cache folder, else not."""
    # Numba notices a change only in the kernel's own file, although it inlines helpers and constants from
    # others. It names the cached code after the function, so the name is made to depend on those too.
    function.__qualname__ += f"_{_source_digest(Path(function.__code__.co_filename))}"
    try:  # Releasing the GIL keeps a Dask worker answering heartbeats while a kernel runs.
        dispatcher: Any = numba.njit(cache=True, nogil=True, **_FLAGS)(function)
    except RuntimeError:  # Numba found nowhere to write.
        dispatcher = numba.njit(nogil=True, **_FLAGS)(function)
    load_or_compile = dispatcher.compile

    def in_turn(signature: Any) -> Any:
        compiling = event.install_listener("numba:compile", _Compiling(dispatcher))
        with _lock(dispatcher), global_compiler_lock, compiling:
            return load_or_compile(signature)

    dispatcher.compile = in_turn
    KERNELS.append(dispatcher)
    return dispatcher


def is_cached(dispatcher: Any) -> bool:
    """Whether the cache on disk holds this kernel, compiled from the present source."""
    folder = dispatcher.stats.cache_path
    return folder is not None and any(Path(folder).glob(f"*.{dispatcher.py_func.__qualname__}-*.nbc"))


class _Compiling(event.Listener):
    """Says that a kernel is being compiled, and pauses the garbage collector, which would take a tenth of the time.

    Numba sends these events only when its cache cannot serve.
    """

    def __init__(self, dispatcher: Any) -> None:
        self.dispatcher, self.was_collecting = dispatcher, False

    def on_start(self, started: Any) -> None:
        if started.data["dispatcher"] is self.dispatcher:
            module = self.dispatcher.py_func.__module__.removeprefix("nmfprep.")
            log.info("Compiling %s for this machine. That takes some seconds, on first use only.", module)
            self.was_collecting = gc.isenabled()
            gc.disable()

    def on_end(self, ended: Any) -> None:
        if ended.data["dispatcher"] is self.dispatcher and self.was_collecting:
            gc.enable()


@contextmanager
def _lock(dispatcher: Any) -> Iterator[None]:
    """Let one process compile a kernel while the others wait for its cache. Without a lock, each compiles."""
    with ExitStack() as held:
        if sys.platform != "win32" and (folder := dispatcher.stats.cache_path):
            import fcntl

            with suppress(OSError):  # The file system may have no locks.
                file = held.enter_context(Path(folder, f"{dispatcher.py_func.__qualname__}.lock").open("a"))
                deadline = time.monotonic() + LOCK_SECONDS
                while time.monotonic() < deadline:
                    try:
                        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                        break
                    except BlockingIOError:
                        time.sleep(LOCK_POLL_SECONDS)
        yield


class _LinkOnly(codegen.JITCodeLibrary):
    """Code that is only linked into a kernel, and is optimised and assembled there.

    Numba would do both for each function and again for each level of its callers, which takes twice as long.
    """

    def _optimize_functions(self, module: Any) -> None:
        pass

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


def inner_kernel(function: F) -> F:
    """A function that only kernels call, and that allocates nothing, so that it needs no reference counting."""
    target: Any = registry.cpu_target

    @cache
    def lowered(kinds: tuple[Any, ...]) -> Any:
        flags: Any = compiler.Flags()
        target.options.parse_as_flags(flags, {**_FLAGS, "nopython": True, "_nrt": False})
        flags.no_compile = flags.no_cpython_wrapper = True
        library = _LinkOnly(target.target_context.codegen(), function.__name__)
        contexts = target.typing_context, target.target_context
        return compiler.compile_extra(*contexts, function, kinds, None, flags, {}, library)

    @type_callable(function)
    def _(typing: Any) -> Any:
        # Each literal argument has a type of its own, and would have the function compiled once more.
        return wraps(function)(lambda *kinds: lowered(tuple(map(numba.types.unliteral, kinds))).signature)

    @lower_builtin(function, numba.types.VarArg(numba.types.Any))
    def _(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        callee = lowered(signature.args)
        context.add_linking_libs([callee.library])
        return context.call_internal(builder, callee.fndesc, signature, values)

    return function


@cache
def _source_digest(file: Path) -> str:
    """Of this file, of every module of ours that it imports directly or not, and of whether bounds are checked."""
    sources: dict[Path, bytes] = {}
    waiting = [file]
    while waiting:
        if (path := waiting.pop()) in sources or not path.is_file():
            continue
        sources[path] = path.read_bytes()
        for module, names in _IMPORT.findall(sources[path].decode()):
            home = _PACKAGE.joinpath(*module.split("."))
            waiting += [home.with_suffix(".py"), *(home / f"{name}.py" for name in re.findall(r"\w+", names))]
    checks = repr(bool(numba.config.BOUNDSCHECK)).encode()  # type: ignore[attr-defined]
    return hashlib.sha256(b"".join([*sources.values(), checks])).hexdigest()[:10]
