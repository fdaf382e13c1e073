"""Sizes past which a request is refused before anything is allocated."""

import os

CELLS = 10**8
"""Cells, or points of evaluation, in one density."""

KNOTS = 1_000
"""Breakpoints on one axis."""

DEGREE = 10
"""The degree of a spline."""

DENSE_COEFFICIENTS = 2_500
"""Coefficients of one density where a fit solves a dense system."""


def size_text(nbytes: float) -> str:
    """Write a number of bytes as a person would."""
    units = ("B", "kB", "MB", "GB", "TB", "PB", "EB")
    power = sum(nbytes >= 1000**n for n in range(1, len(units)))
    return f"{nbytes / 1000**power:,.1f} {units[power]}"


def check_count(count: int, limit: int, what: str, nbytes: float, remedy: str) -> None:
    """Refuse more than `limit` of something."""
    if count > limit:
        raise ValueError(
            f"{count:,} {what} would need {size_text(nbytes)}; the limit is {limit:,}. {remedy}"
        )


def check_memory(nbytes: float, what: str, remedy: str) -> None:
    """Refuse an array of more than half of the machine's memory."""
    try:
        limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") // 2
    except (AttributeError, ValueError):  # Windows has no sysconf.
        limit = 16 * 10**9
    if nbytes > limit:
        raise ValueError(
            f"{what} would need {size_text(nbytes)}; the limit is half of the memory, "
            f"{size_text(limit)}. {remedy}"
        )
