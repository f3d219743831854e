"""A file's bytes, out of any compression or archive."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from hglm.errors import FileError, HGLMError, require

ZIP_MARK = b"PK\x03\x04"
# Enough for a compressed file in a compressed archive; an archive may also contain itself.
_MOST_LAYERS = 3
_WORKBOOK_PARTS = {"[Content_Types].xml", "xl/workbook.xml", "content.xml"}


@contextmanager
def refusing(message: str) -> Iterator[None]:
    """Turn another library's failure on a damaged file, of whatever class, into a `FileError`."""
    try:
        yield
    except (HGLMError, ImportError, MemoryError, Warning):
        raise
    except Exception as error:
        raise FileError(f"{message}: {str(error) or type(error).__name__}") from None


def unpacked(path: Path) -> bytes:
    """Read a file, and undo gzip, bzip2, xz, Zstandard, zip and tar."""
    content = path.read_bytes()
    for _ in range(_MOST_LAYERS):
        content = _one_layer(content, path.name)
    return content


def _one_layer(content: bytes, name: str) -> bytes:
    for kind, mark, unpack in (
        ("gzip", rb"\x1f\x8b", gzip.decompress),
        ("bzip2", rb"BZh\d1AY&SY", bz2.decompress),
        ("xz", rb"\xfd7zXZ\x00", lzma.decompress),
        ("Zstandard", rb"\x28\xb5\x2f\xfd", _from_zstandard),
    ):
        if re.match(mark, content):
            with refusing(f"{name} is a damaged {kind} file"):
                return unpack(content)
    if content.startswith(ZIP_MARK):
        with refusing(f"{name} is not a readable xlsx workbook or zip archive"):
            archive = zipfile.ZipFile(io.BytesIO(content))
            if _WORKBOOK_PARTS.isdisjoint(archive.namelist()):
                members = [x.filename for x in archive.infolist() if not x.is_dir()]
                return archive.read(_only_member(members, name))
    elif content[257:263] == b"ustar\x00" or content[257:265] == b"ustar  \x00":
        with (
            refusing(f"{name} is a damaged tar file"),
            tarfile.open(None, "r", io.BytesIO(content)) as tar,
        ):
            member = tar.extractfile(_only_member([x.name for x in tar if x.isfile()], name))
            return member.read() if member else b""
    return content


def _from_zstandard(content: bytes) -> bytes:
    arrow = require("pyarrow", "files")
    return arrow.CompressedInputStream(arrow.BufferReader(content), "zstd").read()


def _only_member(members: list[str], name: str) -> str:
    members = [x for x in members if not Path(x).name.startswith(".")]  # macOS adds such files.
    if len(members) != 1:
        raise FileError(f"{name} holds the files {members[:10]}. Unpack the one to read.")
    return members[0]
