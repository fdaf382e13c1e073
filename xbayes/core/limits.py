"""Sizes past which a request is refused before anything is allocated."""

import os
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

VARIABLES = 3
"""Those of one density. The work grows as a power of their number."""

CELLS = 10**8
"""Cells, or points of evaluation, in one density."""

GROUPS = 200_000
"""Groups of `by`, unless there is a row for every two. More are nearly all empty."""

PERMUTATIONS = 10**6
"""Those of a test. More change no conclusion."""

KNOTS = 1_000
"""Breakpoints on one axis."""

DEGREE = 10
"""The degree of a spline."""

DENSE_COEFFICIENTS = 2_500
"""Coefficients of one density where a fit solves a dense system."""

SPLINE_COEFFICIENTS = 15_000
"""Those of three variables in a fit by likelihood, which solves for the smoothest only."""

SHARED_COEFFICIENTS = 8_000
"""Columns of a design times the functions that a fit by likelihood begins with."""

_ASSUMED_MEMORY = 32 * 10**9
"""Bytes of memory, where the system does not tell."""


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


def check_cells(count: int, what: str, remedy: str = "Use fewer.") -> None:
    """Refuse more values than one density may have."""
    check_count(count, CELLS, what, 8.0 * count, remedy)


def memory(root: Path = Path("/")) -> int:
    """The bytes that this process may use: the machine's, its container's or `ulimit -v`."""
    if sys.platform != "win32":
        import resource

        if (allowed := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            with suppress(OSError):  # Libraries and threads have taken a part of it.
                pages = int(Path("/proc/self/statm").read_text().split()[0])
                allowed -= pages * resource.getpagesize()
            return min(max(allowed, 0), _installed_memory(root))
    return _installed_memory(root)


@cache
def _installed_memory(root: Path) -> int:
    try:
        sizes = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    except (AttributeError, ValueError):  # Windows has no sysconf.
        sizes = [_ASSUMED_MEMORY]
    for path in _cgroup_limit_files(root):
        with suppress(OSError, ValueError):  # The file is absent, or says "max".
            sizes.append(int(path.read_text()))
    return min((size for size in sizes if size > 0), default=_ASSUMED_MEMORY)


def _cgroup_limit_files(root: Path) -> list[Path]:
    """Where cgroup v2 and v1 may limit this process: at its own group, and at each one above."""
    groups = {Path()}
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                own = Path(group.lstrip("/"))
                groups |= {own, *own.parents}
    mount = root / "sys/fs/cgroup"
    version_2 = [mount / group / "memory.max" for group in groups]
    return version_2 + [mount / "memory" / group / "memory.limit_in_bytes" for group in groups]


def check_memory(nbytes: float, what: str, remedy: str) -> None:
    """Refuse an array of more than half of the memory."""
    limit = memory() // 2
    if nbytes > limit:
        raise ValueError(
            f"{what} would need {size_text(nbytes)}; the limit is half of the memory, "
            f"{size_text(limit)}. {remedy}"
        )
