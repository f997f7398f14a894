"""Which encoding a text file is in."""

import codecs
from collections.abc import Iterator
from pathlib import Path

from evalqc.errors import InputError
from evalqc.tasks.ingest import limits
from evalqc.tasks.ingest.formats.table import Request

# The UTF-32 marks start with the UTF-16 ones, so they come first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_WESTERN = "cp1252"
_CODE_PAGES = [_WESTERN, "cp1250", "cp1251", "cp1253", "cp1255", "cp1256", "cp932", "gb18030", "cp949", "cp950"]
_SAMPLE_BYTES = 65_536


def choose_encoding(request: Request) -> tuple[str, bool]:
    """An encoding in which the whole file decodes, and whether it is a guess."""
    with request.path.open("rb") as file:
        start = file.read(4096)
    marked = next((name for mark, name in _BYTE_ORDER_MARKS.items() if start.startswith(mark)), None)
    if known := marked or request.options.encoding or _unmarked_utf16(start):
        if _decodes(request, known):
            return known, False
        raise InputError(
            f"{request.name} is not all valid {known.removesuffix('-sig')}. Export it again as UTF-8, "
            f"or name its encoding with `encoding` under {request.section}."
        )
    if b"\0" in start.rstrip(b"\0"):
        raise InputError(
            f"{request.name} is neither text nor in a known format. "
            "Export it as CSV, Excel, Parquet, SAS, SPSS or Stata."
        )
    if _decodes(request, "utf-8"):
        return "utf-8", False
    return next(name for name in (*_likely_code_pages(request), "latin-1") if _decodes(request, name)), True


def _unmarked_utf16(start: bytes) -> str | None:
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 40:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _decodes(request: Request, encoding: str) -> bool:
    decoder = codecs.getincrementaldecoder(encoding)()
    try:
        for block in _blocks(request.path):
            if len(block) == limits.LINE_BYTES and b"\n" not in block and b"\r" not in block:
                limits.check_size(f"A line of {request.name}", len(block) + 1, limits.LINE_BYTES)
            decoder.decode(block)
        decoder.decode(b"", final=True)
    except UnicodeError:
        return False
    return True


def _blocks(path: Path) -> Iterator[bytes]:
    with path.open("rb") as file:
        while block := file.read(limits.LINE_BYTES):
            yield block


def _likely_code_pages(request: Request) -> list[str]:
    """Windows code pages, likeliest first: one that spells a wanted column, then one that gives sensible text."""
    from charset_normalizer import from_bytes

    block = next((block for block in _blocks(request.path) if not block.isascii()), b"")
    sample = b"\n".join(line for line in block.splitlines() if not line.isascii())[:_SAMPLE_BYTES]
    accented = [name.casefold() for name in request.wanted or () if not name.isascii()]
    named = [
        page for page in _CODE_PAGES if any(name in sample.decode(page, "replace").casefold() for name in accented)
    ]
    # Western text has an accent here and there, too few for statistics; other scripts have long runs of high bytes.
    high = bytes(byte >> 7 for byte in sample)
    if 3 * high.count(b"\1\1\1") < high.count(1) / 2:
        return [*named, *_CODE_PAGES]
    return [*named, *(match.encoding for match in from_bytes(sample, cp_isolation=_CODE_PAGES)), *_CODE_PAGES]
