"""How many bytes may be fetched in vain, to save a request."""

from bisect import bisect_right
from collections.abc import Sequence

from nmfprep.formats.locations.remote import Range, Span

MOST_WASTE = 2.5  # a request may be this many times the bytes wanted from it
LONGEST_BYTES = 2**22  # of a request that joins several ranges
TINY_BYTES = 64  # a shorter range is always joined to a near one: its request's headers would be ten times it
NEAR_BYTES = 2**16


def merged(ranges: Sequence[Range]) -> list[Range]:
    """Fewer ranges that cover these, in the order of the file."""
    requests: list[Range] = []
    wanted = 0  # of the last request
    for start, stop in sorted(ranges):
        if requests:
            first, last = requests[-1][0], max(requests[-1][1], stop)
            wanted += stop - start
            if last - first <= longest_request(wanted, stop - start):
                requests[-1] = (first, last)
                continue
        requests.append((start, stop))
        wanted = stop - start
    return requests


def longest_request(wanted: int, run: int) -> float:
    """How long a request may be that brings ``wanted`` bytes, which lie in stretches of ``run`` bytes."""
    return min(LONGEST_BYTES, max(MOST_WASTE * wanted, NEAR_BYTES if run < TINY_BYTES else 0))


def parts_of(ranges: Sequence[Range], requests: Sequence[Range], answers: Sequence[bytes]) -> list[bytes]:
    """The bytes of each range, from the answers to the `merged` requests."""
    starts = [start for start, _ in requests]
    spans = [Span(start, data) for start, data in zip(starts, answers, strict=True)]
    return [spans[bisect_right(starts, start) - 1].part(start, stop) for start, stop in ranges]
