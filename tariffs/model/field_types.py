"""The kinds of value that tariff files and account settings share."""

import re
from collections.abc import Collection
from datetime import date
from decimal import Decimal
from typing import Annotated, Any, Literal, get_args
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

UNDATED = "1900-01"
"""The version of prices whose date is unknown. It is earlier than any usage."""
UNKNOWN_DATE = "an unknown date"
ZERO = Decimal(0)
ONE = Decimal(1)
MONTHS_A_YEAR = 12
DECEMBER = 12
CENTS_PER_DOLLAR = 100
MONTHS = (
    *("January", "February", "March", "April", "May", "June"),
    *("July", "August", "September", "October", "November", "December"),
)
ALL_YEAR = frozenset(range(1, 13))


class Model(BaseModel):
    # Nested models are validated through their parents, so building each one alone would waste memory.
    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)


def lower(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def listed(value: Any) -> Any:
    """Let a list of one be written without its brackets."""
    return value if isinstance(value, list | tuple | set | frozenset) else [value]


def twelve(value: Any) -> Any:
    """One figure stands for every month."""
    values = list(listed(value))
    if len(values) not in (1, 12):
        raise ValueError(f"give 12 values, January first, or one for the whole year, not {len(values)}")
    return values * (12 // len(values))


def plain(number: Decimal | int, places: int = 3) -> str:
    """A number for people: grouped, with no trailing zeros."""
    text = f"{number:,.{places}f}"
    return text.rstrip("0").rstrip(".") if places else text


def ends_of(span: str) -> tuple[str, str]:
    """The two sides of "Jun-Sep". Text copied from a rate sheet may have a longer dash."""
    first, _, last = re.sub("[–—−]", "-", span).partition("-")
    return first.strip(), last.strip()


def month_number(name: str) -> int:
    """1 for "Jan" or "January"."""
    wanted = name.strip().lower()
    for number, month in enumerate(MONTHS, 1):
        if len(wanted) >= 3 and month.lower().startswith(wanted):
            return number
    raise ValueError(f"{name!r} is not a month")


def month_spans(months: Collection[int]) -> list[tuple[int, int]]:
    """The first and last month of each unbroken run, which may pass the new year."""
    spans = []
    for first in (month for month in sorted(months) if (month - 2) % 12 + 1 not in months):
        last = first
        while last % 12 + 1 in months:
            last = last % 12 + 1
        spans.append((first, last))
    return [(1, 12)] if months and not spans else spans  # A whole year has no first month to find.


def month_span_names(months: Collection[int]) -> list[str]:
    """Name each unbroken run of months, as in ["Oct-May"]."""
    return ["-".join(MONTHS[month - 1][:3] for month in dict.fromkeys(span)) for span in month_spans(months)]


def month_index(month: str) -> int:
    """A billing month as a count of months, for arithmetic."""
    return int(month[:4]) * 12 + int(month[5:]) - 1


def month_name(index: int) -> str:
    """Turn a `month_index` back into a billing month, such as "2025-07"."""
    return f"{index // 12:04}-{index % 12 + 1:02}"


def version_name(start: str) -> str:
    """The date of a version of prices, as users are told it."""
    return UNKNOWN_DATE if start == UNDATED else start


def parse_month(value: Any) -> str:
    """A billing month, "2025-07", from that or from a date in it."""
    found = re.fullmatch(r"([12]\d{3})[-/](\d\d?)([-/]\d\d?)?", str(value).strip(), re.ASCII)
    if not found or not 1 <= int(found[2]) <= 12:
        raise ValueError(f'"{value}" is not a billing month such as "2025-07"')
    return f"{found[1]}-{int(found[2]):02}"


def _day(value: Any) -> date:
    found = re.fullmatch(r"([12]\d{3})[-/](\d\d?)[-/](\d\d?)([ T]00:00(:00)?)?", str(value).strip(), re.ASCII)
    if not found:
        raise ValueError(f'"{value}" is not a date such as 2025-07-15 (year first)')
    return date(int(found[1]), int(found[2]), int(found[3]))


def _months(value: Any) -> frozenset[int]:
    months: set[int] = set()
    for item in listed(value):
        if type(item) is int and item in ALL_YEAR:
            months.add(item)
        else:
            first, last = ends_of(str(item))
            start = month_number(first)
            end = month_number(last or first)
            months.update((start - 1 + step) % 12 + 1 for step in range((end - start) % 12 + 1))
    return frozenset(months)


def _zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError, ImportError, TypeError):
        raise ValueError(f'{name!r} is not a time zone such as "America/Chicago"') from None
    return name


Number = Annotated[Decimal, Field(ge=-(10**9), le=10**9, allow_inf_nan=False)]
Amount = Annotated[Decimal, Field(ge=0, le=10**9, allow_inf_nan=False)]
Percent = Annotated[Decimal, Field(ge=0, le=100, allow_inf_nan=False)]
Month = Annotated[str, BeforeValidator(parse_month)]
Day = Annotated[date, BeforeValidator(_day)]
Months = Annotated[frozenset[int], BeforeValidator(_months)]
Zone = Annotated[str, AfterValidator(_zone)]
Names = Annotated[tuple[str, ...], BeforeValidator(listed)]
CustomerClass = Annotated[
    Literal["residential", "farm", "commercial", "industrial", "government"], BeforeValidator(lower)
]

Service = Literal[
    "distribution/company", "distribution/customer", "transmission/company", "transmission/customer"
]
"""Where the supply comes from, and who owns the transformer."""
ServiceClass = Literal["secondary", "primary", "transmission"]
SERVICE_CLASSES: dict[Service, ServiceClass] = dict(
    zip(get_args(Service), ("secondary", "primary", "primary", "transmission"), strict=True)
)


def _by_service(value: Any) -> Any:
    if not isinstance(value, dict):
        return dict.fromkeys(SERVICE_CLASSES, value)
    for key in value.keys() - {*SERVICE_CLASSES, *SERVICE_CLASSES.values()}:
        raise ValueError(
            f"{key!r} is not secondary, primary, transmission or one of {', '.join(SERVICE_CLASSES)}"
        )
    for service, name in SERVICE_CLASSES.items():
        if service not in value and name not in value:
            raise ValueError(f"there is no figure for {name} service")
    return {service: value.get(service, value.get(name)) for service, name in SERVICE_CLASSES.items()}


ByService = Annotated[dict[Service, Number], BeforeValidator(_by_service)]
"""Written as one figure, or as a table by class or by service."""
