"""What the operator finds under a run's Artifacts. Users' text is never Markdown."""

import base64
import logging
import re
from collections.abc import Iterable
from typing import Any

from prefect.artifacts import (
    create_image_artifact,
    create_link_artifact,
    create_markdown_artifact,
    create_table_artifact,
)
from prefect.runtime import flow_run

from nmfprep.core.errors import NmfprepError
from nmfprep.options.scoring import Scoring
from nmfprep.report.facts import summary_rows

# No markup, and nothing that a renderer would make a link of.
_HARMLESS = re.compile(r"(?:[^\W_]|[ ,;%()=×≤+-]|[.:](?![^\d ]))*")

log = logging.getLogger("nmfprep")


def _key(kind: str) -> str:
    """Prefect keeps the artifacts of one key as a history, here that of a scene."""
    return "-".join([*re.findall(r"[a-z0-9]+", (flow_run.name or "").lower()), kind])


def literal(text: str) -> str:
    """Markdown that shows ``text`` as it is, on one line."""
    text = "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
    if _HARMLESS.fullmatch(text):
        return text
    fence = "`" * (1 + max(map(len, re.findall("`+", text)), default=0))
    return f"{fence} {text} {fence}"


def facts_markdown(rows: Iterable[tuple[str, str]]) -> str:
    return "\n".join(f"- **{label}:** {literal(text)}" for label, text in rows)


def show_table(kind: str, rows: list[dict[str, str]], description: str) -> None:
    create_table_artifact(rows, _key(kind), description)


def show_dashboard(url: str) -> None:
    log.info("Dask dashboard: %s", url)
    create_link_artifact(url, "Open the Dask dashboard", _key("dashboard"), "The cluster, while it is up.")


def show_summary(summary: dict[str, Any], *more: tuple[str, str]) -> None:
    create_markdown_artifact(
        facts_markdown([*summary_rows(summary), *more]), _key("summary"), "What was found, and where it is."
    )


def show_result(summary: dict[str, Any]) -> None:
    """Write the report beside the store, and publish the summary, the materials and their picture."""
    from nmfprep.report.materials import material_rows
    from nmfprep.report.page import write_report
    from nmfprep.report.pictures import overview_png

    store = summary["output"]
    try:
        report = ("Report", write_report(store, None, Scoring()))
    except NmfprepError as error:  # The result stands without it.
        report = ("Warning", f"No report was written. {error}")
        log.warning("%s", report[1])
    rows, picture = material_rows(store), base64.b64encode(overview_png(store)).decode()
    show_summary(summary, report)
    show_table("materials", rows, "One row for each material.")
    # Inline, since the operator's browser seldom reaches the store.
    create_image_artifact(f"data:image/png;base64,{picture}", _key("maps"), "The maps and their spectra.")
