"""Files compressed with gzip, bzip2 or xz."""

import bz2
import gzip
import lzma
import tempfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from sbp_firedrake.errors import MeshError

_FORMATS: dict[bytes, tuple[str, Callable[[IO[bytes]], Any]]] = {
    b"\x1f\x8b": ("gzip", gzip.open),
    b"BZh": ("bzip2", bz2.open),
    b"\xfd7zXZ\0": ("xz", lzma.open),
}
# Any file may grow to the first size. Beyond it, it may grow by the ratio, up to the last size.
_FREE_SIZE, _RATIO, _LARGEST_SIZE = 256 << 20, 200, 8 << 30


@contextmanager
def decompressed(path: Path) -> Iterator[Path]:
    """The file itself, or a temporary one with its decompressed content."""
    with path.open("rb") as file:
        head = file.read(8)
    kind = next((kind for magic, kind in _FORMATS.items() if head.startswith(magic)), None)
    if kind is None:
        yield path
        return
    with tempfile.TemporaryDirectory(prefix="sbp-firedrake-") as folder:
        copy = Path(folder, "content")
        with path.open("rb") as source, copy.open("wb") as target:
            for piece in _pieces(source, *kind):
                target.write(piece)
        yield copy


def _pieces(source: IO[bytes], name: str, opener: Callable[[IO[bytes]], Any]) -> Iterator[bytes]:
    size = 0
    try:
        with opener(source) as stream:
            while piece := stream.read(1 << 20):
                size += len(piece)
                # By the bytes read so far, so that a large file is refused as soon as a small one.
                if size > min(max(_FREE_SIZE, _RATIO * source.tell()), _LARGEST_SIZE):
                    raise MeshError(
                        f"it is too large once decompressed: the limit is {_FREE_SIZE >> 20} MiB, "
                        f"or {_RATIO} times the compressed size up to {_LARGEST_SIZE >> 30} GiB. "
                        f"If it really is a mesh, decompress it with {name} first."
                    )
                yield piece
    except (OSError, EOFError, zlib.error, lzma.LZMAError, MemoryError) as error:
        raise MeshError(f"its {name} compression is truncated or damaged ({error}).") from None
