"""From a file's bytes to UTF-8 text: compression and encodings."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from typing import IO, Any

from tsfm_calib import limits
from tsfm_calib.messages import InputError, abbreviate, note

PACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError)
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
CODE_PAGES = ["cp1252", "cp1250", "cp1251", "gb18030", "cp932", "cp949", "big5"]
CHUNK = 1 << 22


def check_unpacked(size: int, packed: int, name: str) -> None:
    most = min(limits.MAX_UNPACKED, max(limits.MAX_UNPACKED // 20, limits.MAX_PACKING * packed))
    mend = "Save it as Parquet, or split it by series."
    limits.check_size(f"Unpacked, {name} has at least {{}} bytes", size, most, mend)


def unpacked(data: bytes, name: str) -> bytes:
    """The content of a gzip, bzip2, xz or one-file zip archive. Anything else, workbooks too, is left as it is."""
    try:
        if (stream := _opened(data, name)) is None:
            return data
        size = 0
        while chunk := stream.read(CHUNK):  # measured before any of it is kept
            size += len(chunk)
            check_unpacked(size, len(data), name)
        stream.seek(0)
        return stream.read()
    except DAMAGE as error:
        raise InputError(f"Cannot unpack {name}, which is cut short or damaged ({error}). Fetch it again.") from None


def _opened(data: bytes, name: str) -> IO[bytes] | None:
    for mark, packer in PACKERS.items():
        if data.startswith(mark):
            return packer.open(io.BytesIO(data))
    if not data.startswith(b"PK\x03\x04"):
        return None
    archive = zipfile.ZipFile(io.BytesIO(data))
    check_unpacked(sum(member.file_size for member in archive.infolist()), len(data), name)
    files = [member for member in archive.namelist() if not member.endswith("/") and "__MACOSX" not in member]
    if "[Content_Types].xml" in files:
        return None
    if len(files) != 1:
        raise InputError(
            f"{name} is an archive of {abbreviate(files) or 'nothing'}. Give one CSV, Parquet or xlsx file."
        )
    return archive.open(files[0])


def as_utf8(data: bytes, name: str, encoding: str | None) -> bytes:
    """Text as UTF-8 with no byte-order mark. A mark outranks `encoding`, which may be meant for another file."""
    marked = next((codec for mark, codec in MARKS.items() if data.startswith(mark)), None)
    if data.startswith(codecs.BOM_UTF8):
        data, marked = data[3:], "utf-8"
    codec = marked or encoding or _wide_codec(data[:2000])
    try:
        if codec or not data.isascii():
            data = data.decode(codec or "utf-8").encode()
    except UnicodeError as error:
        at = getattr(error, "start", 0)
        line = data.count(b"\n", 0, at) + 1
        if codec:
            raise InputError(f"{name} is not {codec} at line {line:,}. Mend it, or give the --encoding.") from None
        data = _from_code_page(data, name, line)
    _check_text(data, name)
    return data.replace(b"\0", b"").removesuffix(b"\x1a")


def _check_text(data: bytes, name: str) -> None:
    head = data[:4000]
    if len(re.findall(rb"[\x00-\x08\x0e-\x19]", head)) > 2 + len(head) // 20:
        raise InputError(f"{name} is not a table that can be read. Save it as CSV, Parquet or xlsx.")


def _wide_codec(head: bytes) -> str | None:
    """UTF-16 without a mark shows in the zero bytes of its digits."""
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) // 4 > 10 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _from_code_page(data: bytes, name: str, line: int) -> bytes:
    """A code page cannot be known for sure, so the note shows a word by which to check it."""
    _check_text(data, name)
    start = len(data) - len(data.lstrip(bytes(range(128))))
    runs = re.findall(rb"[A-Za-z]{0,20}[\x80-\xff][\x40-\xff ]*", data[max(0, start - 20) : start + CHUNK])
    words = b" ".join(list(dict.fromkeys(runs))[:500])
    if _mostly_utf8(data):
        raise InputError(f"{name} is UTF-8 but for a byte on line {line:,}. Mend that line, or give the --encoding.")
    for codec in _likely_code_pages(words):
        try:
            text = data.decode(codec)
        except UnicodeError:
            continue
        example = words.decode(codec, "replace")[:30].strip()
        note(f"{name} is not UTF-8. Read it as {codec}, which gives {example!r}; if that is wrong, give --encoding.")
        return text.encode()
    raise InputError(
        f"{name} is not UTF-8 at line {line:,}. Name its code page, as in --encoding cp1252, gbk or cp949."
    )


def _mostly_utf8(data: bytes) -> bool:
    decoded = data.decode(errors="ignore")
    valid = len(decoded.encode())
    return valid - len(decoded.encode("ascii", "ignore")) >= 2 * (len(data) - valid)


def _likely_code_pages(words: bytes) -> list[str]:
    if not re.search(rb"[\x80-\xff]{3}", words):  # single accents among Latin letters
        return CODE_PAGES[:2]
    if re.fullmatch(rb"( *([\xc0-\xdf\xa8]?[\xe0-\xff\xb8]+|[\xc0-\xdf]+|[!-~]+)(?![^ ]))*", words):  # Cyrillic words
        return ["cp1251"]
    from charset_normalizer import from_bytes

    matches = list(from_bytes(words, cp_isolation=CODE_PAGES))
    merits = [(match.chaos, match.coherence) for match in matches if match.multi_byte_usage]
    tied = len(merits) > 1 and matches[0].multi_byte_usage and merits[0] == merits[1]  # as Chinese and Korean often are
    return [] if tied else [match.encoding for match in matches]
