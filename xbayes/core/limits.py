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
    for unit in ("B", "kB", "MB", "GB", "TB", "PB"):
        if nbytes < 1000:
            break
        nbytes /= 1000
    else:
        unit = "EB"
    return f"{nbytes:,.1f} {unit}"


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
