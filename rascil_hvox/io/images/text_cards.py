"""Names in FITS headers.

A standard card holds up to 68 characters of printable ASCII. A name that needs more has a likeness there, for other
software, and a second card of our own, which holds all of it in percent-encoded UTF-8.
"""

import re
from typing import Any, NamedTuple
from urllib.parse import quote, unquote_to_bytes

from astropy.io import fits

_LONGEST_TEXT = 68  # Characters that one card holds between its quotes. A quote among them is doubled.
_QUOTED = re.compile(r"'((?:[^']|'')*)'(?= *(/|$))")


class _Keywords(NamedTuple):
    plain: str
    exact: str


_KEYWORDS = {  # by the image's attribute
    "date_obs": _Keywords("DATE-OBS", "HVOXDATE"),
    "telescope": _Keywords("TELESCOP", "HVOXTEL"),
    "object": _Keywords("OBJECT", "HVOXOBJ"),
    "specsys": _Keywords("SPECSYS", "HVOXSPEC"),
    "primary_beam": _Keywords("PRIMBEAM", "HVOXPRIM"),
}


def _likeness(text: str) -> str:
    """What one card can hold of it."""
    printable = "".join(letter if " " <= letter <= "~" else "?" for letter in text[:_LONGEST_TEXT]).strip()
    while len(printable) + printable.count("'") > _LONGEST_TEXT:
        printable = printable[:-1]
    return printable.rstrip()


def _plain_card(key: str, text: str) -> fits.Card:
    """astropy would take "Field: 007" for a record, and write 7.0. A last space stops that, and FITS ignores it."""
    doubled = text.replace("'", "''")
    padded = f"{doubled:<7} "[:_LONGEST_TEXT]
    return fits.Card.fromstring(f"{key:<8}= '{padded}'")


def _text(header: fits.Header, key: str) -> str:
    """A card's value as it was written; empty if there is none. astropy would cut the text "a' / b" short."""
    if key not in header:
        return ""
    card = header.cards[key]
    card.verify("silentfix+ignore")  # Some software leaves out the quotes.
    if len(card.image) > card.length:  # It goes on in CONTINUE cards.
        return str(card.value).strip()
    value = card.image.partition("=")[2].strip()
    quoted = _QUOTED.match(value)
    if quoted:
        return quoted[1].replace("''", "'").strip()
    if isinstance(card.value, str):  # A quote in it was not doubled.
        return card.value.strip()
    return value.partition("/")[0].strip()  # It would pass for a number or a truth value.


def write_provenance(header: fits.Header, attrs: dict[str, Any]) -> None:
    for name, keywords in _KEYWORDS.items():
        text = str(attrs.get(name) or "")
        if text:
            header.append(_plain_card(keywords.plain, _likeness(text)))
        if text != _likeness(text):
            header["LONGSTRN"] = "OGIP 1.0", "a text may go on in CONTINUE cards"
            header[keywords.exact] = quote(text, errors="surrogatepass")
    if attrs.get("date_obs"):
        header["TIMESYS"] = "UTC"


def _name(header: fits.Header, keywords: _Keywords) -> str:
    """The standard card overrules ours, which goes stale when other software gives the image another name."""
    plain = _text(header, keywords.plain)
    try:
        exact = unquote_to_bytes(_text(header, keywords.exact)).decode(errors="surrogatepass")
    except UnicodeDecodeError:
        return plain
    return exact if _likeness(exact) == plain else plain


def read_provenance(header: fits.Header) -> dict[str, str]:
    return {name: text for name, keywords in _KEYWORDS.items() if (text := _name(header, keywords))}
