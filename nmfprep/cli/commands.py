"""One function per command. Each imports what it needs, so that none pays for another's libraries."""

import re
from argparse import Namespace
from contextlib import nullcontext, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from nmfprep.cli.parser import from_flags
from nmfprep.cli.terminal import carry_out, print_json, print_rows, print_summary, showing_progress
from nmfprep.core.errors import InputError
from nmfprep.core.process_state import collector_paused
from nmfprep.options.compute import BYTES_PER_WORKER, Compute
from nmfprep.options.method import Method, Search, Subtraction
from nmfprep.options.reading import Reading
from nmfprep.options.scoring import Scoring


def run(arguments: Namespace) -> int:
    from nmfprep.execution.clusters import local
    from nmfprep.orchestration.server import head_start

    groups: list[Any] = [from_flags(group, arguments) for group in (Method, Reading, Compute, Scoring)]
    # Prefect's server and a cluster take longer to start than all else, so they start before the numerics are imported.
    with (
        nullcontext() if arguments.no_prefect else head_start() as server,
        local.head_start() if _needs_local_cluster(groups[2], arguments.input) else nullcontext(),
    ):
        with collector_paused():  # Importing makes many objects and next to no garbage.
            from nmfprep.pipeline.job import Job
            from nmfprep.pipeline.scenes.summary import failures

        job = Job("", arguments.output, arguments.command, *groups)
        job = replace(job, overwrite=arguments.overwrite, spectra=getattr(arguments, "spectra", None))
        inputs = arguments.input if len(arguments.input) > 1 else arguments.input[0]
        summary = carry_out(
            job, inputs, use_prefect=not arguments.no_prefect, server=server, quiet=arguments.quiet
        )
    (print_json if arguments.json else print_summary)(summary)
    return 2 if failures(summary) else 0  # as for any bad input


preprocess = apply = run


def _needs_local_cluster(compute: Compute, inputs: list[str]) -> bool:
    """A guess from the options and the files' sizes. Without it, the cluster only starts a little later."""
    if compute != Compute():
        return compute.cluster is None and compute.workers != 0
    with suppress(OSError, ValueError):  # It may be a URL or a pattern.
        return sum(Path(name).stat().st_size for name in inputs) > BYTES_PER_WORKER
    return False


def demo(arguments: Namespace) -> None:
    from nmfprep.cli.demo import run_demo

    compute = from_flags(Compute, arguments)
    run_demo(
        arguments.output,
        compute,
        arguments.overwrite,
        use_prefect=not arguments.no_prefect,
        as_json=arguments.json,
        quiet=arguments.quiet,
    )


def inspect(arguments: Namespace) -> None:
    from nmfprep.formats.cleaning.scan import scan_file
    from nmfprep.formats.inspection import summarize, summary_rows
    from nmfprep.formats.opening import open_source

    reading = from_flags(Reading, arguments)
    source = open_source(arguments.input, reading)
    summary = summarize(source, scan_file(source, reading))
    print_json(summary) if arguments.json else print_rows(summary_rows(summary))


def verify(arguments: Namespace) -> int:
    from nmfprep.pipeline.scenes.verify import verify_scenes
    from nmfprep.pipeline.verify import verify_store
    from nmfprep.store.manifest import store_location
    from nmfprep.store.scenes import shared_run

    location, compute = store_location(arguments.store), from_flags(Compute, arguments)
    with showing_progress() as on_progress:
        if shared := shared_run(location):
            findings = verify_scenes(location, shared, compute, on_progress)
        else:
            findings = verify_store(location, compute, on_progress)
    sound = all(finding.passed for finding in findings)
    if arguments.json:
        print_json({"sound": sound, "checks": [finding._asdict() for finding in findings]})
    else:
        rows = [(name, f"{'ok' if passed else 'FAILED'}: {detail}") for name, passed, detail in findings]
        print_rows([*rows, ("Verdict", "sound" if sound else "NOT SOUND")])
    return 0 if sound else 1


def report(arguments: Namespace) -> None:
    from nmfprep.report.html.page import write_report

    print(
        write_report(
            arguments.store, arguments.output, from_flags(Scoring, arguments), static=arguments.static
        )
    )


def export(arguments: Namespace) -> None:
    from nmfprep.api.exporting import export as write_files

    for path in write_files(
        arguments.store, arguments.output, arguments.format, overwrite=arguments.overwrite
    ):
        print(path)


def compare(arguments: Namespace) -> None:
    from nmfprep.api.arguments import fixed
    from nmfprep.cli.compare import compare as print_comparison

    print_comparison(
        arguments.input,
        rank=fixed("rank", arguments.rank),
        epsilons=[fixed("epsilon", text.strip()) for text in arguments.epsilon.split(",")],
        reading=from_flags(Reading, arguments),
        method=Method(
            outliers="keep", **dict(from_flags(Subtraction, arguments)), **dict(from_flags(Search, arguments))
        ),
        as_json=arguments.json,
        csv=arguments.csv and Path(arguments.csv),
        picture=arguments.picture and Path(arguments.picture),
        image_shape=arguments.image_shape and _image_shape(arguments.image_shape),
    )


def _image_shape(text: str) -> Any:
    if not (match := re.fullmatch(r"\s*([0-9]{1,9})\s*[x×,]\s*([0-9]{1,9})\s*", text.lower())):
        raise InputError(f"--image-shape {text!r} should be a height and a width, such as 19x19.")
    return int(match[1]), int(match[2])
