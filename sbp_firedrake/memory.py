"""Giving freed memory back to the system."""

import ctypes

_trim = getattr(ctypes.CDLL(None), "malloc_trim", None)


def release_freed_memory() -> None:
    """glibc keeps the arrays of a finished stage of setting up, if each is under 32 MB."""
    if _trim is not None:
        _trim(ctypes.c_size_t(0))
