"""Bytes -> text: compression, byte-order marks and encodings."""

import gzip
import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, cast

from casegate_engine.decoding.encodings import encoding_of
from casegate_engine.values.errors import CasegateError, quoted

_TABLE_ENDINGS = (".csv", ".tsv", ".txt", ".parquet", ".jsonl", ".ndjson", ".xlsx")
# How an old Excel file starts, and what the zip of a new one or of an OpenDocument holds.
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"
_WORKBOOK_MEMBERS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
#: What a byte that could not be decoded is read as.
UNDECODED = re.compile("[\udc80-\udcff]")
MAX_LINE_CHARACTERS = 4_000_000


@dataclass(frozen=True)
class FileSource:
    """A file, or a member of a zip."""

    path: Path
    member: str | None = None
    #: The sheet that was asked for, if it is a workbook.
    sheet: str | None = None

    def __str__(self) -> str:
        return f"{self.path}/{self.member}" if self.member else str(self.path)

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """Open the bytes, unpacked. Faults while they are read become clear errors too."""
        try:
            with ExitStack() as stack:
                stream: IO[bytes] = stack.enter_context(self.path.open("rb"))
                if not stream.seekable():
                    raise OSError("it is a pipe, and must be read twice; save it to a file")
                if self.member:
                    try:
                        stream = stack.enter_context(zipfile.ZipFile(stream).open(self.member))
                    except RuntimeError:
                        raise OSError("it is encrypted or oddly packed; unzip it first") from None
                if peek(stream, 2) == b"\x1f\x8b":
                    stream = cast(IO[bytes], stack.enter_context(gzip.open(stream)))
                yield stream
        except (OSError, EOFError, zlib.error, zipfile.BadZipFile) as error:
            cause = getattr(error, "strerror", None) or error
            raise CasegateError(
                f"Cannot read {self}: {cause}. Check the path, and that the file is whole."
            ) from None


def peek(stream: IO[bytes], size: int) -> bytes:
    head = stream.read(size)
    stream.seek(0)
    return head


def locate(path: Path, preferred: str) -> FileSource:
    """Find a table. In a zip it is the only one or `preferred`; `FILE.zip/NAME` picks another."""
    if path.parent.is_file() and is_workbook(FileSource(path.parent)):
        return FileSource(path.parent, sheet=path.name)
    for archive in (path, *path.parents):
        if archive.is_file() and _is_zip(archive):
            break
    else:
        return FileSource(path)
    names = zip_members(archive)
    if archive != path:
        preferred = path.relative_to(archive).as_posix()
    elif len(names) == 1:
        return FileSource(path, names[0])
    matches = [name for name in names if preferred in (name, Path(name).name)]
    if len(matches) != 1:
        raise CasegateError(
            f"{archive} holds the tables {quoted(names, 200)}. Name one as {archive}/NAME."
        )
    return FileSource(archive, matches[0])


def _is_zip(path: Path) -> bool:
    with FileSource(path).open() as stream:
        return peek(stream, 4) == b"PK\x03\x04" and not is_workbook(FileSource(path))


def is_workbook(source: FileSource) -> bool:
    if source.path.is_dir():
        return False
    with source.open() as stream:
        if (start := peek(stream, 4)) != b"PK\x03\x04":
            return start == _OLD_WORKBOOK
        return not _WORKBOOK_MEMBERS.isdisjoint(zipfile.ZipFile(stream).namelist())


def zip_members(path: Path) -> list[str]:
    with FileSource(path).open() as stream:
        names = zipfile.ZipFile(stream).namelist()
    tables = [name for name in names if name.lower().removesuffix(".gz").endswith(_TABLE_ENDINGS)]
    return [name for name in tables if not Path(name).name.startswith(".")]


def read_text(source: FileSource, encoding: str | None, size: int = -1) -> str:
    """The whole text, or its first `size` characters with undecodable bytes replaced."""
    with source.open() as stream:
        encoding = encoding_of(peek(stream, 4), encoding)
        try:
            return io.TextIOWrapper(stream, encoding, "strict" if size < 0 else "replace").read(
                size
            )
        except UnicodeError as error:
            raise CasegateError(
                f"{source} is not {encoding}: {error}. Save it as UTF-8, or give --encoding."
            ) from None


def read_lines(source: FileSource, encoding: str | None, *, lenient: bool = False) -> Iterator[str]:
    """Yield each line without its end. With `lenient`, undecoded bytes are the caller's job."""
    with source.open() as stream:
        encoding = encoding_of(peek(stream, 4), encoding)
        text = io.TextIOWrapper(stream, encoding, "surrogateescape")
        number = 0
        try:
            while line := text.readline(MAX_LINE_CHARACTERS):
                number += 1
                if len(line) == MAX_LINE_CHARACTERS:
                    raise CasegateError(
                        f"{source}, line {number}, has over {MAX_LINE_CHARACTERS:,} characters. "
                        "Give a file with one row a line."
                    )
                if not lenient and not line.isascii() and (found := UNDECODED.search(line)):
                    raise CasegateError(
                        f"{source}, line {number}: byte {ord(found[0]) & 0xFF:#x} is not "
                        f"{encoding}. Save the file as UTF-8, or name its code page, such as "
                        "--encoding cp1252."
                    )
                yield line.rstrip("\n\x1a").lstrip("\ufeff")
        except UnicodeError as error:
            raise CasegateError(
                f"{source} is not {encoding} after line {number}: {error}. Save it as UTF-8."
            ) from None
