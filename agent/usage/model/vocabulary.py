"""What the words of a heading, label or title mean, in English and the languages of Western Europe."""

import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple


class Unit(NamedTuple):
    name: str
    scale: int
    """Wh, varh, W or var in one of these."""
    power: bool = False
    reactive: bool = False


UNITS = {
    unit.name.lower(): unit
    for unit in (
        Unit("kWh", 1000),
        Unit("Wh", 1),
        Unit("MWh", 1_000_000),
        Unit("kvarh", 1000, reactive=True),
        Unit("varh", 1, reactive=True),
        Unit("kW", 1000, power=True),
        Unit("MW", 1_000_000, power=True),
        Unit("kvar", 1000, power=True, reactive=True),
        Unit("var", 1, power=True, reactive=True),
        Unit("W", 1, power=True),
    )
}

# Each sense is a choice of whole words; a star stands for the rest of a word.
_SENSES = {
    "start": "start* begin* from von ab beginn van fra fran debut inicio desde inizio alku* hb",
    "end": "end ends ended ending endtime enddate stop finish to until thru through bis ende tot til till "
    "eind* fin hasta fine slut* loppu* he",
    "time": "*time* *date* day hour* hr he hb period* interval* slot start* end ending epoch when ts utc "
    "month datum *zeit* tag stunde tijd* uur horodat* heure jour fecha hora data ora dato tid*",
    "count": "hour* hr he hb period* interval* slot time stunde uur heure hora ora",
    "not time": "revis* updat* creat* modif* publish* download* generated process* due duration length "
    "dauer duree account acct premise*",
    "zone": "timezone tz zone offset zeitzone",
    "to grid": "to_grid to_the_grid to_utility from_customer feed_in sent_back",
    "from grid": "from_grid from_the_grid from_utility to_customer",
    "customer": "customer* consumer member you home house site premise* solar pv",
    "net": "net netto",
    "export": "export* received recd rec rcvd rev reverse surplus* outflow returned ret sold backfeed excess "
    "*einspeis* inject* terug* vertid* excedent* immess*",
    "import": "import* delivered del dlvd fwd forward inflow purchased bought supplied *bezug afname "
    "levering soutir* prelev*",
    "generation": "generation generated produced production erzeugung produktion productie",
    "produced": "produced production",
    "solar": "solar pv",
    "grid": "grid",
    "battery": "batter* powerwall*",
    "usage": "usage use used consum* energy electric* *verbrauch* verbruik consomm* energi* forbru* kulutus",
    "amount": "value* quantity qty amount volume total read reading* wert menge valeur valor* waarde maengde",
    "demand": "demand power load leistung puissance potencia vermogen",
    "register": "cumul* register reading* read index odometer zahlerstand meterstand lectura state",
    "running": "cumul* odometer zahlerstand meterstand running",
    "calendar": "daily monthly",
    "resolution": "hourly daily hour hr half quarter min mins minute minutes",
    "summary": "max* min minimum prior previous last_year neighbo* forecast* predicted ytd",
    "average": "avg average mean",
    "total": "*total* sum summe gesamt* totaal somme",
    "plain": "total value interval billed metered actual real active in of your",
    "period": "peak offpeak onpeak midpeak shoulder night* overnight tier t_1 t_2 t_3 ht nt hp hc dal "
    "normaal rate_1 rate_2 rate_3 rate_4 rate_a rate_b rate_c rate_d controlled_load",
    "paired period": "day daytime evening weekday* weekend* general anytime",
    "vehicle": "ev car vehicle",
    "mains": "main mains",
    "multiplier": "multiplier mult meter_constant billing_constant ct_ratio",
    "price": "price* pricing rate lmp lbmp spp rtp *preis prix precio prijs *pris per_kwh per_mwh "
    "$_kwh $_mwh usd_kwh usd_mwh eur_kwh eur_mwh cents",
    "cents": "cent cents ct c_kwh p_kwh pence",
    "money": "cost* charge charges credit* $ usd eur gbp dollar* tax* kosten betrag cout coste importe",
    "other": "temp* humid* weather degree* deg % percent* factor pf volt* v amp amps ampere* kva kvah hz "
    "frequency co_2 carbon emission* duration length multiplier mult ratio constant id number no nr count "
    "year zip code lead leading capacitive",
    "unit": "unit units uom unite einheit eenheid unidad enhed enhet",
    "label": "type direction channel register flow commodity service fuel resource description measure* "
    "metric category kind richtung",
    "quality": "quality status estimat* flag* note notes comment* remark* read_type reading_type valid* "
    "actual *status kvalitet qualit* metodo",
    "estimated": "estim* est interpolat* substitut* projected *geschatzt* ersatzwert geschat",
    "missing": "missing no_data",
    "point": "meter esiid esi mprn mpan nmi cups ean pod prm usage_point service_point service_id "
    "service_agreement sdp account acct channel recorder zahlpunkt zahlernummer entity_id "
    "node pnode* settlement_point",
    "personal": "name address street customer holder tariff rate utility disclaimer",
    "electric": "elec* elek* strom",
    "gas": "gas gaz erdgas aardgas therm therms thm ccf mcf dth m_3 ft_3 cubic gj mmbtu",
    "water": "gal gallon* kgal hcf litre* liter* water_usage water_use water_consumption type_water "
    "resource_water service_water",
}


@lru_cache(maxsize=4096)
def words(text: str) -> str:
    """Lower-case words without accents, one space apart: `fwdKWH_Qté` gives `fwd kwh qte`."""
    text = unicodedata.normalize("NFKD", text[:400].replace("¢", " cents ").replace("æ", "ae"))
    text = re.sub(r"[\u0300-\u036f]", "", text).replace("€", "$").replace("£", "$")
    text = re.sub(r"(?i)\b(?:ct?|p) ?/ ?(?=kwh)", " cents ", text)  # But `Phase C (kWh)` is no price.
    text = re.sub(r"(?i)kvarh|kvah|kwh|mwh|kvar|kva\b|varh|kw\b", lambda unit: f" {unit[0].lower()} ", text)
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).lower()
    text = " ".join(re.findall(r"[^\W\d_]+|\d+|[$%]", text))
    # However a unit is spelled or spaced, it becomes one word: `k Wh` must not be read as Wh.
    return re.sub(
        r"\b(?:(k)(?:ilo)? ?|(m)(?:ega)? ?)?(w|var)(?:atts?)?(?: ?(h)(?:(?:ou)?r)?s?)?\b", _symbol, text
    )


@lru_cache(maxsize=4096)
def says(text: str, *senses: str) -> bool:
    """Whether `text` has a word with any of these senses."""
    padded = f" {words(text)} "
    return any(form in padded for sense in senses for form in _forms(sense))


def unit_in(text: str) -> Unit | None:
    named = words(text).split()
    return next((unit for name, unit in UNITS.items() if name in named), None)


def flow_in(text: str) -> str | None:
    """`import`, `export` or `net`, as the utility sees it: what it delivers is the customer's import."""
    if says(text, "to grid", "from grid"):
        return "export" if says(text, "to grid") else "import"
    if party := re.search(r"\b(received|delivered) (from|to|by) (?:the )?([a-z]+)", words(text)):
        # Who gives it? Anyone who is not the customer is the utility.
        gives = party[2] == "from" or party.group(1, 2) == ("delivered", "by")
        if party[3] not in ("meter", "hour", "day", "interval", "date"):
            return "export" if gives == says(party[3], "customer") else "import"
    if says(text, "net") and says(text, "import") == says(text, "export"):
        return "net"
    if says(text, "import", "export"):
        return "export" if says(text, "export") else "import"
    out = "out" in words(text).split() and (unit_in(text) or says(text, "usage"))
    return "export" if out or says(text, "generation") else None


def edge_in(heading: str) -> str | None:
    """`start` or `end`, if the heading of a time says which."""
    if says(heading, "start") == says(heading, "end"):
        return None
    return "start" if says(heading, "start") else "end"


def other_commodity(text: str) -> str | None:
    """`gas` or `water`, if `text` speaks of that and not of electricity."""
    if says(text, "electric"):
        return None
    return "water" if says(text, "water") or words(text) == "water" else "gas" if says(text, "gas") else None


@lru_cache
def _forms(sense: str) -> list[str]:
    return [
        f" {word} ".replace("_", " ").replace(" *", "").replace("* ", "") for word in _SENSES[sense].split()
    ]


def _symbol(unit: re.Match[str]) -> str:
    return "".join(unit.groups(""))
