"""The limits that Linux's control groups put on this process, as in a container or a Slurm job."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

_MOUNT, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def memory_quota() -> int | None:
    """In bytes."""
    limits = [*_numbers("", "memory.max"), *_numbers("memory", "memory.limit_in_bytes")]
    return min((limit for (limit,) in limits), default=None)


def core_quota() -> float | None:
    """The processor time that it may use in a unit of time."""
    shares = [*_numbers("", "cpu.max"), *_numbers("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us")]
    return min((quota / period for quota, period in shares if quota > 0), default=None)


def _numbers(controller: str, *names: str) -> Iterator[list[int]]:
    """From these files of each group that has them. A group with no limit says "max"."""
    for folder in _groups(controller):
        with contextlib.suppress(OSError, ValueError):
            yield [int(word) for name in names for word in (folder / name).read_text().split()]


def _groups(controller: str) -> set[Path]:
    """The process's group and all above it, whose limits hold too. Version 2 has no controller."""
    groups = {_MOUNT / controller}
    with contextlib.suppress(OSError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if controller in controllers.split(","):
                own = Path(name.lstrip("/"))
                groups |= {_MOUNT / controller / group for group in (own, *own.parents)}
    return groups
