"""From the bytes of a text file to its characters."""

import codecs
import re

from crjax.core.errors import DataError, warn

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp932", "gbk", "cp949"]
# The letters beyond ASCII of French, German, Spanish, Portuguese, Italian and the Scandinavian languages.
_WESTERN_ALPHABETS = ("àâæçéèêëîïôœùûü", "äöüßé", "áéíñóúü¿¡", "áâãàçéêíóôõú", "àèéìòù", "åäöæøé")
# Other Latin code pages put their own letters where cp1252 has Western ones, which then turn up where no Western
# language has them: Hungarian élő as élõ, Czech léčba as léèba, Polish dzień as dzieñ.
_MISPLACED = re.compile(
    r"õ(?!e)|(?<![osrlfbqed])û(?!r)|(?<![hmç])ã(?![oei])|è[aeiouyk]|(?:[aáé]|[^gqs]u)è"
    r"|[ìù][a-z]|[aeu]æ|iæ\b|æ[aiu]|ñ(?![aeiouáéíóú])|œ(?![uicdlnst])|¿(?!.*\?)|£[a-z]{2}"
)
# For other Latin code pages, the letters beyond ASCII of each language that is written in them.
_OTHER_ALPHABETS = {
    "cp1250": ("áéíóöőúüű", "áčďéěíňóřšťúůýž", "áäčďéíĺľňóôŕšťúýž", "ąćęłńóśźż", "čćđšž", "ăâîşţ"),
    "cp1257": ("ąčęėįšųūž", "āčēģīķļņšūž", "äõöüšž"),
}
_WESTERN_SIGNS = set("\xa0€£°±µ²×–—‘’“”…·§®")
_SAMPLE_BYTES = 1 << 16


def decode(content: bytes, encoding: str | None) -> str:
    """Decode by `encoding`, a byte-order mark, UTF-8 or, as a last resort, the likeliest Windows code page."""
    encoding = encoding or _evident_encoding(content)
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError as error:
        raise DataError(f"encoding={encoding!r} is not known. Try 'utf-8', 'utf-16' or 'cp1252'.") from error
    except UnicodeError as error:
        start = getattr(error, "start", 0)
        if encoding is not None or _is_mostly_utf8(content):
            line = content.count(b"\n", 0, start) + 1
            raise DataError(
                f"Line {line} is not valid {encoding or 'utf-8'}. Give the right encoding=, or save the file as UTF-8."
            ) from error
        text = content.decode(guess_code_page(content), errors="replace")
    if "\0" in text:
        raise DataError("This is not a text table: it has zero bytes. Save it as CSV, or give encoding= if it is one.")
    return text.lstrip("\ufeff").removesuffix("\x1a")


def _evident_encoding(content: bytes) -> str | None:
    """The encoding that a byte-order mark or UTF-16's pattern of zero bytes gives away, if any."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding
    even, odd = content[0:_SAMPLE_BYTES:2].count(0), content[1:_SAMPLE_BYTES:2].count(0)
    if abs(even - odd) > min(len(content), _SAMPLE_BYTES) / 8:  # digits and separators have one zero byte in UTF-16
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _is_mostly_utf8(content: bytes) -> bool:
    """Whether this is a damaged or pasted-together UTF-8 file, rather than one in a code page."""
    text = content.decode(errors="replace")
    beyond_ascii = len(text) - len(text.encode("ascii", errors="ignore"))
    return beyond_ascii >= 2 * text.count("\ufffd")


def _is_spelled_in(text: str, alphabets: tuple[str, ...]) -> bool:
    """Whether a single one of the alphabets has all of the text's letters beyond ASCII."""
    letters = {letter for letter in text.lower() if not letter.isascii()} - _WESTERN_SIGNS
    return any(letters <= set(alphabet) for alphabet in alphabets)


def guess_code_page(content: bytes) -> str:
    """The Windows code page of some text, with a warning unless it reads as a Western European language."""
    cells = re.split(rb"[\r\n\t,;\"]+", content) if b"\0" not in content else []
    sample = b"\n".join(dict.fromkeys(cell for cell in cells if not cell.isascii()))[:_SAMPLE_BYTES].rstrip(b"\n")
    western = sample.decode("cp1252", errors="replace")
    is_latin = not re.search(r"[^\0-\x7f]{3}", western)  # accented letters come among plain ones
    is_misplaced = is_latin and _MISPLACED.search(western.lower()) is not None
    likely = [
        encoding
        for encoding, alphabets in _OTHER_ALPHABETS.items()
        if is_misplaced and _is_spelled_in(sample.decode(encoding, errors="replace"), alphabets)
    ]
    if not likely and is_latin and _is_spelled_in(western, _WESTERN_ALPHABETS):
        return "cp1252"

    from charset_normalizer import from_bytes

    matches = from_bytes(sample, cp_isolation=_CODE_PAGES)
    for encoding in (*likely, *(match.encoding for match in matches), "cp1252"):
        try:
            content.decode(encoding)
        except UnicodeError:
            continue
        example = sample.split(b"\n")[0].decode(encoding, errors="replace")[:40]
        warn(f"The file is not UTF-8, and was read as {encoding}. If {example!r} looks wrong, give encoding=.")
        return encoding
    raise DataError("The file's encoding could not be worked out. Give encoding=, or save the file as UTF-8.")
