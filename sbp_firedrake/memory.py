"""The memory that a rank has, and the return of freed memory to the operating system."""

import ctypes
import os
from pathlib import Path

from mpi4py import MPI

from sbp_firedrake.reuse import reused

_trim = getattr(ctypes.CDLL(None), "malloc_trim", None)


# A run that adapts does this only once, since its next cycle needs the same memory again.
@reused
def release_freed_memory() -> None:
    """Trim the heap, where glibc would keep the freed arrays of under 32 MB from set-up."""
    if _trim is not None:
        _trim(ctypes.c_size_t(0))


def memory_per_rank(comm: MPI.Comm) -> float:
    """Return the least share that any rank has of its machine's memory, or of its container's."""
    total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    for name in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        if os.access(name, os.R_OK) and (text := Path(name).read_text().strip()).isdigit():
            total = min(total, int(text))
    machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
    share = total / machine.size
    machine.Free()
    return comm.allreduce(share, MPI.MIN)
