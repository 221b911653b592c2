"""Turns a file into text, whatever its encoding or packing."""

import codecs
import gzip
import io
import os
import re
import stat
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import BinaryIO, TextIO, cast

from async_topk._errors import ArgumentError, FormatError

FilePath = str | os.PathLike[str]

ENCODING_HINT = "save it as UTF-8, or name its code page, as in encoding='cp1252' (--encoding cp1252)"

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_TEXT = re.compile(
    rb"(?P<zip>PK\x03\x04)|(?P<xls>\xd0\xcf\x11\xe0)|(?P<xz>\xfd7zXZ)|(?P<zstd>\x28\xb5\x2f\xfd)"
    rb"|(?P<bzip2>BZh\d1AY)|(?P<NumPy>\x93NUMPY)|(?P<Arrow>ARROW1\0|FEA1\0|\xff{4})|(?P<Avro>Obj\x01)"
    rb"|(?P<ORC>ORC[\0-\x08\x11])|(?P<HDF5>\x89HDF)|(?P<SQLite>SQLite format 3)"
)
_UNDECODED = re.compile("[\udc80-\udcff]")
_BLOCK = 1 << 20
# No real table packs this well, and refusing it early saves unpacking gigabytes.
_GREATEST_PACKING = 300
_UNPACKED_FREELY = 128 << 20


class TextFile:
    """A plain or gzip file that can be read more than once, even if it is a pipe.

    Bytes that do not decode become lone surrogates, so they matter only where a reader needs them.
    """

    def __init__(
        self, source: FilePath | BinaryIO, *, max_bytes: int, encoding: str | None = None, name: str = ""
    ) -> None:
        self.name = name or os.fsdecode(cast(FilePath, source))
        self._max_bytes = max_bytes
        self._piped: bytes | None = None
        self.path = ""
        with self._explained():
            if not isinstance(source, str | os.PathLike):
                self._piped = self._drained(source)
            else:
                self.path = os.path.expanduser(source)
                if not stat.S_ISREG(os.stat(self.path).st_mode):
                    with open(self.path, "rb") as pipe:
                        self._piped = self._drained(pipe)
            self._check_size(os.path.getsize(self.path) if self._piped is None else len(self._piped))
        with self.binary() as stream:
            self.head = stream.read(4096)
        if other := _NOT_TEXT.match(self.head):
            kind = "a workbook or zip archive" if other.lastgroup in ("zip", "xls") else other.lastgroup
            raise FormatError(f"{self.name} is {kind} data; save it as text, plain or with gzip")
        self.is_parquet = self.head.startswith(b"PAR1\x15")
        self._encoding = _encoding_of(self.head, encoding)

    @contextmanager
    def binary(self) -> Iterator[BinaryIO]:
        with (
            self._explained(),
            open(self.path, "rb") if self._piped is None else io.BytesIO(self._piped) as raw,
        ):
            zipped = raw.read(2) == b"\x1f\x8b"
            raw.seek(0)
            yield cast(BinaryIO, gzip.GzipFile(fileobj=raw)) if zipped else raw

    @contextmanager
    def open(self) -> Iterator[TextIO]:
        """The text, with every kind of line end as a line feed."""
        if self.is_parquet:
            raise FormatError(f"{self.name} is Parquet data, where text is needed")
        with self.binary() as stream, io.TextIOWrapper(stream, self._encoding, "surrogateescape") as text:
            yield text

    def count_lines(self, *, stop_after: int) -> int:
        """Measures the unpacked file without keeping it, and refuses one that is too large."""
        size = feeds = returns = 0
        with self.binary() as stream:
            while max(feeds, returns) <= stop_after and (block := stream.read(_BLOCK)):
                size += len(block)
                self._check_size(size)
                packed = getattr(stream, "fileobj", stream).tell()
                if size > max(_UNPACKED_FREELY, _GREATEST_PACKING * packed):
                    raise FormatError(f"{self.name} is too large: it unpacks over {_GREATEST_PACKING}-fold")
                # Looking for a byte is far quicker than counting it.
                feeds += block.count(b"\n") if b"\n" in block else 0
                returns += block.count(b"\r") if not feeds and b"\r" in block else 0
        return max(feeds, returns)

    def may_hold(self, text: str) -> bool:
        """A quick look at the bytes, which spares most files a slower one at the text."""
        mark = "".encode(self._encoding)
        sought = text.encode(self._encoding).removeprefix(mark).strip(b"\0")
        last = b""
        with self.binary() as stream:
            while block := stream.read(_BLOCK):
                if sought in last + block:
                    return True
                last = block[-len(sought) :]
        return False

    def read(self) -> str:
        self.count_lines(stop_after=self._max_bytes)
        with self.open() as text:
            return text.read()

    def read_bytes(self) -> bytes:
        self.count_lines(stop_after=self._max_bytes)
        with self.binary() as stream:
            return stream.read()

    def _drained(self, pipe: BinaryIO) -> bytes:
        kept = io.BytesIO()
        while block := pipe.read(_BLOCK):
            kept.write(block)
            self._check_size(kept.tell())
        return kept.getvalue()

    def _check_size(self, size: int) -> None:
        if size > self._max_bytes:
            raise FormatError(
                f"{self.name} is too large: the limit is {self._max_bytes >> 20:,} MiB, unpacked"
            )

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            raise FormatError(f"{self.name} is a damaged or cut-off gzip file: {error}") from None
        except OSError as error:
            raise FormatError(f"cannot read {self.name}: {error.strerror or error}") from error
        except UnicodeError as error:
            raise FormatError(f"{self.name} is cut off or not {self._encoding} text: {error}") from None


def _encoding_of(head: bytes, stated: str | None) -> str:
    if stated is not None:
        try:
            "".encode(stated)
        except (LookupError, TypeError):
            raise ArgumentError(f"encoding {stated!r} is not known; examples: cp1252, shift_jis") from None
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if stated is not None:
        return stated
    # UTF-16 with no mark shows itself by the zero byte beside each ASCII letter.
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 16:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def undecoded(text: str) -> str | None:
    """Says which byte of `text` did not decode, if any."""
    found = None if text.isascii() else _UNDECODED.search(text)
    return f"byte 0x{ord(found[0]) - 0xDC00:02X} is not UTF-8" if found else None


def is_fence(line: str) -> bool:
    """Whether this is a Markdown code fence, copied along with the text inside it."""
    return re.fullmatch(r"```\w*", line.strip()) is not None
