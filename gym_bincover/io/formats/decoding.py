"""Read a file's bytes within the size limit, identify its container, and decode its text."""

import contextlib
import gzip
import io
import json
import os
import re
import sys
import zipfile
import zlib
from typing import IO

lazy import charset_normalizer

from gym_bincover.errors import InputError, LimitError
from gym_bincover.utils import limits

from ..options import CONVERSION_HINT, ReadNotes, ReadOptions
from ..scales.protocol import FRAME_END, FRAME_START
from .unsupported import make_archive_error, reject_binary_format

# In order of preference. All extend ASCII, so a wrong choice can only garble a column name.
_CODE_PAGES = ("cp1252", "cp1250", "cp1251")
# No text has this many consecutive NULs, even in UTF-32. A logger that loses power writes them.
_NUL_PADDING = re.compile(rb"\0{8,}|\0{4,}\Z")
_CHUNK_BYTES = 1 << 22


def check_file_size(byte_count: int) -> None:
    if byte_count > limits.MAX_FILE_BYTES:
        raise LimitError(
            f"the uncompressed file exceeds the limit of {limits.MAX_FILE_BYTES // 2**20} MB. "
            "Split it, or, if the arrival order does not matter, list each size once with a count."
        )


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    """Read a file, or standard input for "-", and decompress it if it is gzipped."""
    try:
        with contextlib.nullcontext(sys.stdin.buffer) if path == "-" else open(path, "rb") as file:
            data = _read_within_limit(file)
    except OSError as error:
        raise InputError(f"cannot read the file: {error.strerror}.") from None
    except LimitError:
        raise
    except ValueError as error:  # a NUL in the path, or a closed standard input
        raise InputError(f"cannot read the file: {error}.") from None
    if not data.startswith(b"\x1f\x8b"):
        return data
    try:
        return _read_within_limit(gzip.GzipFile(fileobj=io.BytesIO(data)))
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"the gzip archive is damaged: {error}.") from None


def _read_within_limit(file: IO[bytes] | gzip.GzipFile) -> bytes:
    chunks = []
    byte_count = 0
    while chunk := file.read(_CHUNK_BYTES):
        byte_count += len(chunk)
        check_file_size(byte_count)
        chunks.append(chunk)
    return b"".join(chunks)


def is_xlsx(data: bytes) -> bool:
    """Distinguish an xlsx workbook from text. Raise InputError for any other binary format."""
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("the file is an old or protected Excel workbook. Save it as xlsx or CSV.")
    reject_binary_format(data)
    if not data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return False
    try:
        names = zipfile.ZipFile(io.BytesIO(data)).namelist()
    except Exception:  # a damaged archive raises many types, which the xlsx reader reports
        return True
    if any(name.startswith("xl/") for name in names):
        return True
    if "content.xml" in names:
        raise InputError("the file is an OpenDocument file. Save it as xlsx or CSV.")
    raise make_archive_error("zip")


def decode_text(data: bytes, options: ReadOptions, notes: ReadNotes) -> str:
    """Return the text with LF line terminators, and without byte-order marks or NUL padding."""
    padding = _NUL_PADDING.search(data) if b"\0\0\0\0" in data else None
    # Rounding up to 4 bytes keeps the last character of UTF-16 or UTF-32 intact.
    unpadded_data = data[: (padding.start() + 3) // 4 * 4] if padding else data
    errors = "ignore" if padding else "strict" if options.encoding else "replace"
    text = _decode_lines(data, options.encoding or _detect_encoding(unpadded_data), errors)
    if "\0" not in text:
        return text
    line_number = text.count("\n", 0, text.index("\0")) + 1
    if not padding:
        raise InputError(
            f"line {line_number} has a NUL byte, so the file is in a binary format that is not "
            f"supported. {CONVERSION_HINT} If it is UTF-16 text, specify that with --encoding."
        )
    if not options.skip_invalid:
        raise InputError(
            f"line {line_number} has NUL padding, as an interrupted logger writes it. To skip it, "
            "with any truncated reading, pass --skip-invalid (skip_invalid=True)."
        )
    text, line_count = re.subn(r"(?m)^[^\0\n]*\0+", "", text)
    notes.add_skipped("NUL-padded line", line_number, line_count)
    return text.replace("\0", "")


def _decode_lines(data: bytes, encoding: str, errors: str) -> str:
    try:
        text = data.decode(encoding, errors)
    except LookupError:
        raise InputError(f"unknown encoding {encoding!r}.") from None
    except ValueError as error:
        raise InputError(
            f"cannot decode the file ({error}). Specify its encoding with --encoding."
        ) from None
    if "\x03" in text:
        text = re.sub(FRAME_END, "\n", text)
    text = text.replace(FRAME_START, "")
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def _detect_encoding(data: bytes) -> str:
    """Return the Unicode encoding of `data` if it is valid, or else the first plausible code page.

    charset_normalizer is designed for prose, so it must not detect Unicode: its `best()` classifies
    the list "1.5\\n1.5\\n" as Chinese in UTF-16, and "Vægt" in cp1252 as cp1250.
    """
    with contextlib.suppress(UnicodeDecodeError):
        data.decode(encoding := json.detect_encoding(data))
        return encoding
    matches = charset_normalizer.from_bytes(data, cp_isolation=list(_CODE_PAGES))
    candidates = (name for match in matches for name in match.could_be_from_charset)
    return min(candidates, key=_CODE_PAGES.index, default=_CODE_PAGES[0])
