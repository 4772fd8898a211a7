"""From the bytes of a file to whole records in UTF-8."""

import codecs
import re
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from subsampled_ols._helpers.types import Array
from subsampled_ols.errors import FileError
from subsampled_ols.sources.files._io import File, decompressed

LONGEST_RECORD = 2**26
WESTERN = "Windows-1252"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_STRAY_BYTES = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}
# Code pages of other scripts, the commoner first, with the names that people know them by.
_CODE_PAGES = {
    "cp1251": "cp1251",
    "gb18030": "gb18030 (GBK)",
    "cp932": "cp932 (Shift-JIS)",
    **{name: name for name in ("cp949", "big5", "euc_jp", "cp1253", "cp1255", "cp1256")},
    **{name: name for name in ("koi8_r", "cp874")},
}
# In Western text an accent stands alone or among ASCII letters, and some bytes never occur.
_OTHER_SCRIPT = re.compile(
    rb"[\x80-\xff]{4}|(?<![A-Za-z\x80-\xff])[\xa1-\xfe]{2,3}(?![A-Za-z\x80-\xff])"
    rb"|[\x81-\x83\x88\x89\x8d\x8f\x90\x9d][\x40-\xfc]|[\x81-\x9f][\x80-\xff]"
)
# What text in one code page turns into in another: narrow kana, and low quotes amid letters.
_GARBLED = re.compile("[\uff61-\uff9f]|[\u201a\u0453\u0192].[\u201a\u0453\u0192]")


def wide_encoding(start: bytes) -> str | None:
    for mark, name in _MARKS.items():
        if start.startswith(mark):
            return name
    even, odd = start[:1000:2], start[1:1000:2]
    for name, high, low in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
        if high.count(0) > len(high) / 2 > low.count(0):
            return name
    return None


def read_bytes(path: File, encoding: str | None, size: int) -> Iterator[bytes]:
    """The content in pieces, decompressed, and recoded to UTF-8 where the encoding is known."""
    with decompressed(path) as file:
        try:
            piece = file.read(size)
            encoding = encoding or wide_encoding(piece)
            decoder = codecs.getincrementaldecoder(encoding)() if encoding else None
            mark = codecs.BOM_UTF8
            while piece:
                piece = decoder.decode(piece).encode() if decoder else piece
                if b"\0" in piece:
                    raise FileError(
                        f"{path} holds NUL bytes, so it is corrupt or not text. Write it again, "
                        "or name its encoding in read_options."
                    )
                yield piece.removeprefix(mark)
                piece, mark = file.read(size), b""
            if decoder:
                decoder.decode(b"", final=True)
        except UnicodeError as error:
            raise FileError(
                f"{path} is not valid {encoding}: it is truncated, or read_options must name "
                "another encoding."
            ) from error


def _is_in(encoding: str, raw: bytes) -> bool:
    with suppress(UnicodeDecodeError):
        raw.decode(encoding)
        return True
    return False


class CodePage:
    """The encoding of one file's text that is not UTF-8, guessed when such text first turns up."""

    def __init__(self, found: list[str] | None) -> None:
        """``found`` gathers the guesses for files that are read together; None forbids guessing."""
        self._found = found
        self._codec: str | None = None

    @property
    def name(self) -> str:
        return _CODE_PAGES.get(self._codec or "", WESTERN)

    def to_utf8(self, raw: bytes) -> bytes:
        if raw.isascii():
            return raw
        if self._codec not in _CODE_PAGES and _is_in("utf-8", raw):
            return raw
        self._codec = self._codec or self._guess(raw)
        if self._codec == WESTERN:  # any UTF-8 among it stays as it is
            return raw.decode(errors="surrogateescape").translate(_STRAY_BYTES).encode()
        return raw.decode(self._codec, "backslashreplace").encode()

    def _guess(self, raw: bytes) -> str:
        if self._found is None:
            return WESTERN
        lines = [line for line in raw.splitlines() if not line.isascii()][:2000]
        words = dict.fromkeys(re.findall(rb"[\x40-\xff]+", b" ".join(lines)))
        foreign = [word for word in words if not _is_in("utf-8", word)]
        other = sum(_OTHER_SCRIPT.search(word) is not None for word in foreign)
        # A short word in another code page can be valid UTF-8 by chance.
        utf8 = sum(len(w) > 4 and not w.isascii() and _is_in("utf-8", w) for w in words)
        fits_western = _is_in("cp1252", b"".join(foreign))  # it settles a tie
        if 2 * other < len(foreign) + fits_western or 2 * utf8 >= len(foreign):
            return WESTERN
        sample = b" ".join(word for word in words if not word.isascii())
        for codec in self._found:  # files with a few words each must agree on their levels
            if _is_in(codec, sample):
                return codec
        if (detected := _detect(sample)) is None:
            return WESTERN
        self._found.append(detected)
        return detected


def _detect(sample: bytes) -> str | None:
    """The library tends to take Western text for other languages, so it is asked only here."""
    import charset_normalizer

    ranks = {}
    codecs = list(_CODE_PAGES)
    for match in charset_normalizer.from_bytes(sample, cp_isolation=codecs, threshold=0.5):
        garbled = _GARBLED.search(str(match)) is not None
        coherence = match.coherence if len(sample) > 200 else 0.0  # a few words prove no language
        for codec in set(match.could_be_from_charset) & set(codecs):
            ranks[codec] = garbled, round(match.chaos, 2), -coherence, codecs.index(codec)
    return min(ranks, key=ranks.__getitem__, default=None)


def count(text: bytes, character: bytes) -> int:
    """Faster than ``bytes.count``, and other threads run meanwhile."""
    if character not in text:
        return 0
    return int(np.count_nonzero(np.frombuffer(text, np.uint8) == ord(character)))


def _quoted_spans(text: bytes, delimiter: str) -> Array:
    """Where quoted values open and close, by turns."""
    content = np.frombuffer(text, np.uint8)
    quotes = np.flatnonzero(content == ord('"'))
    may_precede = np.zeros(256, bool)
    may_precede[list(f'{delimiter}"\r\n'.encode())] = True
    if may_precede[content[quotes[2 if text.startswith(b'"') else 0 :: 2] - 1]].all():
        return quotes
    # Some quote is an ordinary character, as in 5'10", so counting them will not do.
    value = rf'(?<![^{re.escape(delimiter)}\r\n]) *+"(?:[^"]++|"")*+"?'.encode()
    return np.array([end for match in re.finditer(value, text) for end in match.span()], int)


def record_end(text: bytes, delimiter: str) -> int:
    """Where the last whole record ends: after a line break that is outside quotes."""
    mark = b"\n" if b"\n" in text else b"\r"
    last = text.rfind(mark)
    if b'"' in text:
        spans = _quoted_spans(text, delimiter)
        while last >= 0 and (before := int(spans.searchsorted(last, "right"))) % 2:
            last = text.rfind(mark, 0, spans[before - 1])
    return last + 1
