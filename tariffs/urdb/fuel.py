"""Whether a record's prices include fuel. No field says so, only the words of its comments.

"Adjustments = Fuel + Storm rider"          included
"Fuel clause applies but is not included"   extra
"See the fuel clause"                       not said
"""

import re
from collections.abc import Iterator
from typing import Literal

from tariffs.urdb.record import Record, one_line

Fuel = Literal["included", "extra"]

_LONGEST_TEXT = 5000
_FUEL = re.compile(
    r"(?<!non.)(?<!dual.)(?<!fossil.)\bfuel\b(?!.(cell|oil|source))"
    r"|energy cost|power (cost|supply)|cost of power|purchased? power|wholesale power"
    r"|\b(w?p?pca|fac|fca|eca)\b"
)
# A sentence such as "It is not included." goes on about the subject of the one before.
_SENTENCE_END = re.compile(r"[.;](?= )(?! ((it|this is|these are|they)\b|not \w+ed( here)?(\.|$)))|\|")
_PHRASE_END = re.compile(r"[,+]|\b(and|but|while)\b")
_NOT = r"(\b(not|never|nor|neither)|n\Wt) (\w+ ){0,2}?"
_COUNTED = r"(includ|reflect|incorporat|embedd|captur|account|factor|add|enter|list|model+|represent)ed"
_MEANINGS = {
    # Each meaning has the words that come before the name of a charge, and those that come after it.
    "extra": (
        rf"{_NOT}(includ|inclusive|reflect|contain|account|incorporat)|\b(but|and) not\b"
        r"|\bexclu(d|sive)|\bwithout\b|\bbefore\b|\bexcept\b",
        rf"{_NOT}({_COUNTED}|incl\b|shown|part of|in\b)|\b(excluded|omitted|left out|separate(ly)?)\b"
        r"|\b(is|are) (extra|additional)\b|\bmust be added\b",
    ),
    "included": (
        r"\b(includ(es?|ing)|inclusive of|incorporates?|contains?)\b|\bincluded( in [\w ]+)?:"
        r"|\b(adj\w*|rates?)( \w+)? ?(=|:)|\badj\w*( column| field)? (is|are|reflects?|represents?)\b",
        r"\b(included|incorporated|embedded|reflected|(built|rolled|folded) in(to)?)\b"
        r"|\b(in|as|under) (the )?\W?adj",
    ),
    "applies": (
        r"\b(subject to|plus|additional)\b",
        r"\b(appl(y|ies)|in addition|(will|shall) be (added|applied))\b",
    ),
}
_BEFORE, _AFTER = (
    re.compile("|".join(f"(?P<{meaning}>{words[side]})" for meaning, words in _MEANINGS.items()))
    for side in (0, 1)
)


def stated_fuel(record: Record) -> Fuel | None:
    """Return what the record says of fuel, or None if it says nothing or says both."""
    said = set(_statements(record, "energycomments"))
    if not said - {"applies"}:
        # These describe the rate sheet, so their "includes" need not hold of the record's prices.
        for key in ("basicinformationcomments", "description"):
            said |= set(_statements(record, key)) - {"included"}
    # A fuel clause that only "applies" may be what the tiers' adj holds.
    extra = "extra" in said or ("applies" in said and not record.has_energy_adj)
    if extra == ("included" in said):
        return None
    return "extra" if extra else "included"


def _statements(record: Record, key: str) -> Iterator[str]:
    """Yield the meaning of each mention of fuel in that field."""
    text = one_line(record.fields.get(key, ""), _LONGEST_TEXT).lower()
    for sentence in _SENTENCE_END.sub("\n", text).splitlines():
        for mention in _FUEL.finditer(sentence):
            before, after = sentence[: mention.start()], sentence[mention.end() :]
            # What a minimum bill includes says nothing of the price of a kWh.
            if "minimum" not in before and (meaning := _meaning(before, after)):
                yield meaning


def _meaning(before: str, after: str) -> str | None:
    """Judge one mention by the nearest words, which in "includes fuel, tax not included" are the first."""
    leading = [found.lastgroup for found in _BEFORE.finditer(before)]
    if re.search(r"\b(no|neither) (\w+ ){0,2}$", before):
        return "extra" if re.search(_COUNTED, after) else None
    if leading and leading[-1] != "applies":
        own_phrase = _AFTER.search(_PHRASE_END.split(after)[0])
        return "extra" if own_phrase and own_phrase.lastgroup == "extra" else leading[-1]
    trailing = [found.lastgroup for found in _AFTER.finditer(after)]
    firm = [meaning for meaning in trailing if meaning != "applies"]
    return next(iter(firm + leading[-1:] + trailing), None)
