"""A finished run as one HTML page that needs no other file."""

import os

from jinja2 import Environment, PackageLoader, StrictUndefined

from nmfprep.core.errors import InputError
from nmfprep.formats.locations.files import first_bytes, look_at
from nmfprep.formats.locations.urls import absolute, refuse_credentials, suffix
from nmfprep.options.scoring import Scoring
from nmfprep.report.finished import Finished
from nmfprep.report.sections import sections
from nmfprep.store.folder import open_folder, store_errors

SIGNATURE = '<meta name="generator" content="nmfprep">'


def write_report(
    store: str | os.PathLike[str], output: str | os.PathLike[str] | None, scoring: Scoring
) -> str:
    """Write the page, and return where it went: by default beside the store, under its name."""
    run = Finished.open(store, scoring)
    target = report_location(run.location, output)
    templates = Environment(
        loader=PackageLoader("nmfprep.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = templates.get_template("page.html").render(signature=SIGNATURE, **sections(run))
    parent, name = os.path.split(target)
    try:
        open_folder(parent).write(name, page.encode(errors="replace"))
    except OSError as error:
        raise InputError(f"{target} cannot be written: {error.strerror or error}.") from None
    return target


def report_location(store: str, output: str | os.PathLike[str] | None) -> str:
    """Where the page goes. It replaces only an earlier report, or an HTML file that was named."""
    refuse_credentials(output or "")
    target = absolute(output or store.removesuffix(".zarr") + ".html")
    place = open_folder(target)
    with store_errors(target, "read"):
        if not place.is_file():
            if place.names() or os.fspath(output or "").endswith("/"):
                raise InputError(f"{target} is a folder. Give -o a file name, such as report.html.")
        elif not (output and suffix(target) in (".html", ".htm")):
            held = first_bytes(look_at(target), 1024)
            if held and SIGNATURE.encode() not in held:
                raise InputError(f"{target} exists and is not a report. Move it, or choose another name.")
    return target
