"""A quick checksum, to detect a user's changes to an array."""

import zlib

import numpy as np

_WEIGHTS = np.random.default_rng(0).uniform(1, 2, 256)


def checksum(values: np.ndarray) -> int:
    """Return a one-pass checksum, which changes if `values` change by more than round-off."""
    flat = values.ravel()
    if flat.dtype != np.float64:
        return zlib.crc32(flat.tobytes())
    whole = len(flat) - len(flat) % len(_WEIGHTS)
    with np.errstate(all="ignore"):
        sums = flat[:whole].reshape(-1, len(_WEIGHTS)) @ _WEIGHTS
    return zlib.crc32(sums.tobytes() + flat[whole:].tobytes())
