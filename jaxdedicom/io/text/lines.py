"""From bytes to lines of text."""

import codecs
import io
import re
import unicodedata
from collections.abc import Iterator

from jaxdedicom.io.reading import Reading, fault

# The little-endian mark of UTF-32 begins with that of UTF-16, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "UTF-32"),
    (codecs.BOM_UTF32_BE, "UTF-32"),
    (codecs.BOM_UTF16_LE, "UTF-16"),
    (codecs.BOM_UTF16_BE, "UTF-16"),
    (codecs.BOM_UTF8, "UTF-8"),
)
_WINDOWS_1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
# CR CR LF, left by converting a Windows file a second time, ends one line.
_LINE_END = re.compile(r"\r\r\n|\r\n|[\r\n\x85\u2028\u2029]")
_CONTROL = bytes([*range(0x09), *range(0x0E, 0x1A)])
_BINARY = "the file holds binary data of an unknown format, not text. Save the table as CSV or Excel."
_PIECE = 1 << 18
_STAND_INS = dict.fromkeys("\ufeff\u200b\u200e\u200f\u2060", "") | dict.fromkeys("\xa0\u2007\u2009\u202f", " ")
_WORD = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+)')


def read_lines(data: bytes, reading: Reading) -> list[str]:
    """Decode a file and split it into lines, blank ones included."""
    return list(lines_of(read_text(data, reading)))


def read_text(data: bytes, reading: Reading) -> bytes:
    """Give a file as `as_utf8` does, unless it holds binary data."""
    text = as_utf8(data, reading)
    refuse_binary(text)
    return text


def as_utf8(data: bytes, reading: Reading) -> bytes:
    """Give a file as tidy UTF-8 with line feeds. One that is so already is not copied."""
    if reading.encoding or _marked_encoding(data) or not data.isascii():
        text = tidy(_decode(data, reading))
        data = text.replace("\x85", "\n").replace("\u2028", "\n").replace("\u2029", "\n").encode()
    data = data.rstrip(b"\x1a\x00")
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data


def refuse_binary(data: bytes) -> None:
    """Raise if UTF-8 holds control characters that no table has."""
    # A piece stays in the processor's cache while it is searched for one byte after another.
    for start in range(0, len(data), _PIECE):
        if control_places := [at for byte in _CONTROL if (at := data.find(byte, start, start + _PIECE)) >= 0]:
            raise fault(data.count(b"\n", 0, min(control_places)) + 1, _BINARY)


def lines_of(text: bytes) -> Iterator[str]:
    """Go through the lines of what `read_text` gave, without holding them all."""
    return (line.decode().removesuffix("\n") for line in io.BytesIO(text))


def tidy(text: str) -> str:
    """Make text that looks the same compare equal."""
    if text.isascii():
        return text
    for odd, stand_in in _STAND_INS.items():
        text = text.replace(odd, stand_in)
    return unicodedata.normalize("NFC", text)


def split_words(line: str) -> list[str]:
    """Split at white space, keeping what is in double quotes together."""
    if '"' not in line:
        return line.split()
    return [bare or quoted.replace('""', '"').strip() for quoted, bare in _WORD.findall(line)]


def _last_line(text: str) -> int:
    return len(_LINE_END.findall(text)) + 1


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Digits and delimiters in UTF-16 have a zero in every second byte.
    even, odd = data[0:2000:2], data[1:2000:2]
    for high, low, encoding in ((odd, even, "UTF-16-LE"), (even, odd, "UTF-16-BE")):
        if high.count(0) > len(high) / 4 and low.count(0) < len(low) / 10:
            return encoding
    return None


def _decode(data: bytes, reading: Reading) -> str:
    stated = reading.encoding or _marked_encoding(data)
    encoding = stated or "UTF-8"
    try:
        text = data.decode(encoding)
    except LookupError:
        raise ValueError(f"encoding={encoding!r} is not known. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeDecodeError as error:
        line = _last_line(data[: error.start].decode(encoding, "replace"))
        refuse_binary(data.decode(encoding, "replace").rstrip("\x1a\x00").encode())
        if not reading.encoding and encoding != "UTF-8":
            # No code page has the mark or the zeros that were taken for those of UTF-16 or UTF-32.
            raise fault(line, f"the file is cut short, or {_BINARY.removeprefix('the file ')}") from None
        # Only the offending bytes are guessed at, so a file pasted together from both kinds reads right.
        text = data.decode("UTF-8", "surrogateescape").translate(_WINDOWS_1252)
        if stated or "\ufffd" in text:
            raise fault(
                line, f"the file is not {encoding} text. Pass its code page, such as encoding='cp1250'."
            ) from None
        reading.warn(
            f"Line {line} is not UTF-8, so such text was read as Windows-1252. "
            "If labels look wrong, pass its code page, such as encoding='cp1250'."
        )
        return text
    if encoding != "UTF-8":
        reading.note(f"The text is encoded as {encoding}.")
    return text
