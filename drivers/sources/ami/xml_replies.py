"""Asking for XML and reading it. No error quotes a reply, which could be echoing a secret."""

import re
from collections.abc import Mapping
from xml.etree.ElementTree import Element, ParseError

from defusedxml.ElementTree import fromstring

from drivers.http import HttpClient, HttpError, HttpReply
from drivers.model.errors import BadReplyError, NoReplyError

_MAX_REPLY_BYTES = 256 << 10
_BARE_AMPERSAND = re.compile(rb"&(?!#?\w+;)")
# Some meters now and then send a count near 2^48. No true count comes near this limit.
_LARGEST_WH = 2**40


def ask(
    client: HttpClient, place: str, path: str, headers: Mapping[str, str], body: bytes | None, seconds: float
) -> HttpReply:
    try:
        return client.request(place + path, headers, body, seconds, _MAX_REPLY_BYTES)
    except HttpError as error:
        raise NoReplyError(f"cannot read {place}: {error}") from None


def parse_xml(content: bytes, place: str) -> Element:
    """The root element, with no namespace on any tag."""
    try:
        # A stray ampersand in a description is no reason to lose the reading.
        root: Element = fromstring(_BARE_AMPERSAND.sub(b"&amp;", content.strip()), forbid_dtd=True)
    except (ParseError, ValueError, LookupError):
        raise BadReplyError(f"the reply from {place} is not plain, well-formed XML") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return root


def text_of(element: Element, path: str) -> str:
    return element.findtext(path, "").strip()


def sound_count(wh: float | None) -> float | None:
    return wh if wh is not None and 0 <= wh < _LARGEST_WH else None
