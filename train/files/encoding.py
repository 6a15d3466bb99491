"""Text from a file's bytes, in whichever Unicode form it was saved."""

import codecs

from train.settings import InputError

# UTF-32 comes first, since its little-endian mark begins with UTF-16's.
BYTE_ORDER_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
}


def decode(content: bytes, fallback: str | None = None) -> str:
    """A file that is not Unicode is read in the `fallback` code page, or else refused."""
    encoding = next((e for m, e in BYTE_ORDER_MARKS.items() if content.startswith(m)), None)
    if encoding is None and 4 * content.count(0) > len(content):
        encoding = "utf-16-be" if content[::2].count(0) > content[1::2].count(0) else "utf-16-le"
    try:
        return content.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(f"not text: byte {error.start} is not valid {encoding}") from error
        if fallback:
            return content.decode(fallback, errors="replace")
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"line {line}: the file's encoding is unknown; save it as UTF-8"
        ) from error
