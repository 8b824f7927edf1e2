"""The same two days of usage, laid out as different utilities would, must read the same."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from agent.usage.model.options import FileError
from tariffs.model.intervals import Quality

CHICAGO = ZoneInfo("America/Chicago")
FIRST = datetime(2025, 7, 14, tzinfo=CHICAGO)
QUARTER = timedelta(minutes=15)
WH = [400 + 4 * (index * 37 % 350) for index in range(192)]
HOURLY = [sum(WH[index : index + 4]) for index in range(0, 192, 4)]
SPREAD = [wh // 4 for wh in HOURLY for _ in range(4)]


def rows(line, values=WH):
    """`line` is given each reading's start, end and kWh."""
    step = timedelta(days=2) / len(values)
    return [line(FIRST + n * step, FIRST + (n + 1) * step, wh / 1000) for n, wh in enumerate(values)]


def days(line, values=WH):
    """`line` is given each day and its readings as text."""
    half = len(values) // 2
    kwh = [str(wh / 1000) for wh in values]
    return [line(FIRST + timedelta(days=n), ",".join(kwh[n * half : (n + 1) * half])) for n in (0, 1)]


def slots(line, values=WH):
    return ",".join(rows(lambda start, end, _: line(start, end), values)[: len(values) // 2])


def comma(kwh):
    return str(kwh).replace(".", ",")


def running(start):
    return 52_000 + sum(WH[: (start - FIRST) // QUARTER]) / 1000


QUARTER_HOURLY = {
    "plain": ["start,kwh", *rows(lambda s, e, k: f"{s.isoformat()},{k}")],
    "newest first": ["start,kwh", *rows(lambda s, e, k: f"{s:%Y-%m-%d %H:%M},{k}")[::-1]],
    "sorted by value": ["kwh,start", *sorted(rows(lambda s, e, k: f"{k},{s:%Y-%m-%d %H:%M}"))],
    "utc with z": ["time,kWh", *rows(lambda s, e, k: f"{s.astimezone(UTC):%Y-%m-%dT%H:%M:%S.000Z},{k}")],
    "utc in heading": ["Time (UTC),kWh", *rows(lambda s, e, k: f"{s.astimezone(UTC):%Y-%m-%d %H:%M},{k}")],
    "utc in preamble": [
        "Time zone:,UTC",
        "Time,kWh",
        *rows(lambda s, e, k: f"{s.astimezone(UTC):%F %R},{k}"),
    ],
    "utc and local": [
        "UTC Time,Local Time,kWh",
        *rows(lambda s, e, k: f"{s.astimezone(UTC):%F %R},{s:%F %R},{k}"),
    ],
    "zone column": ["Time,TZ,kWh", *rows(lambda s, e, k: f"{s + 4 * QUARTER:%F %R},EDT,{k}")],
    "zone letters": ["Time,kWh", *rows(lambda s, e, k: f"{s:%a %b %d %H:%M:%S %Z %Y},{k}")],
    "epoch": ["timestamp,kwh", *rows(lambda s, e, k: f"{s.timestamp():.0f},{k}")],
    "epoch ms": ["timestamp,kwh", *rows(lambda s, e, k: f"{s.timestamp() * 1000:.0f},{k}")],
    "excel serial": ["Date,kWh", *rows(lambda s, e, k: f"{45852 + (s - FIRST) / timedelta(1):.5f},{k}")],
    "compact": ["Date,Time,kWh", *rows(lambda s, e, k: f"{s:%Y%m%d},{s:%H%M},{k}")],
    "year month day": ["Year,Month,Day,Time,kWh", *rows(lambda s, e, k: f"{s:%Y,%m,%d,%R},{k}")],
    "month names": ["When,kWh", *rows(lambda s, e, k: f'"{s:%A, %B %d, %Y %I:%M %p}",{k}')],
    "short month": ["Date,kWh", *rows(lambda s, e, k: f"{s:%d-%b-%y %H:%M},{k}")],
    "time first": ["Time,kWh", *rows(lambda s, e, k: f"{s:%I:%M %p %m/%d/%Y},{k}")],
    "am or pm apart": ["Date,Time,AM/PM,kWh", *rows(lambda s, e, k: f"{s:%m/%d/%Y,%I:%M,%p},{k}")],
    "midnight left off": [
        "Date,kWh",
        *rows(lambda s, e, k: f"{s:%m/%d/%Y %H:%M}".replace(" 00:00", "") + f",{k}"),
    ],
    "date once a day": [
        "Date,Time,kWh",
        *rows(lambda s, e, k: f"{f'{s:%F}' * (f'{s:%R}' == '00:00')},{s:%R},{k}"),
    ],
    "logger's delay": ["time,kWh", *rows(lambda s, e, k: f"{s:%F %R}:0{int(k * 250) % 4},{k}")],
    "end in heading": ["Interval Ending,kWh", *rows(lambda s, e, k: f"{e:%m/%d/%Y %H:%M},{k}")],
    "end by the ends": ["Timestamp,kWh", *rows(lambda s, e, k: f"{e:%m/%d/%Y %H:%M},{k}")],
    "end at 24:00": [
        "Date,Time,kWh",
        *rows(lambda s, e, k: f"{s:%F},{f'{e:%R}'.replace('00:00', '24:00')},{k}"),
    ],
    "end at 00:00 of the same date": ["Date,End Time,kWh", *rows(lambda s, e, k: f"{s:%F},{e:%R},{k}")],
    "end at the last minute": ["End,kWh", *rows(lambda s, e, k: f"{e - timedelta(minutes=1):%F %R},{k}")],
    "start date and end time": ["Start Date,End Time,kWh", *rows(lambda s, e, k: f"{s:%F},{e:%R},{k}")],
    "range": ["Date,Interval,kWh", *rows(lambda s, e, k: f"{s:%F},{s:%R}-{e:%R},{k}")],
    "dated range": ["Period,kWh", *rows(lambda s, e, k: f"{s:%F %R}-{e:%R},{k}")],
    "12-hour range": ["Period,kWh", *rows(lambda s, e, k: f"{s:%m/%d/%Y %I:%M %p} - {e:%I:%M %p},{k}")],
    "numbered": ["Date,Interval,kWh", *rows(lambda s, e, k: f"{s:%F},{s.hour * 4 + s.minute // 15 + 1},{k}")],
    "intervals within hours": [
        "Delivery Date,Delivery Hour,Delivery Interval,Repeated Hour Flag,kWh",
        *rows(lambda s, e, k: f"{s:%m/%d/%Y},{s.hour + 1},{s.minute // 15 + 1},N,{k}"),
    ],
    "minutes within hours": [
        "Date,Interval,Hour,kWh",
        *rows(lambda s, e, k: f"{s:%F},{s.minute + 15},{s.hour},{k}"),
    ],
    "hours with a point": [
        "Date,Hour,Interval,kWh",
        *rows(lambda s, e, k: f"{s:%F},{s.hour + 1}.0,{s.minute // 15 + 1}.0,{k}"),
    ],
    "mv-90": [
        "RECORDER ID, DATE, HOUR, IN, UN, KW",
        *rows(lambda s, e, k: f"A123,{s:%m%d%y},{int(f'{e:%H%M}') or 2400},15,KW,{k * 4}"),
    ],
    "packed date without its zero": [
        "Usage Date,Time,kWh",
        *rows(lambda s, e, k: f"{s.month}{s:%d%y,%R},{k}"),
    ],
    "packed date with a century": ["Date,Time,kWh", *rows(lambda s, e, k: f"{s:%m%d%Y,%H%M},{k}")],
    "read the day after": [
        "Meter read date,Usage date,Interval,kWh",
        *rows(lambda s, e, k: f"{s + timedelta(1):%m/%d/%Y},{s:%m/%d/%Y,%I:%M %p},{k}"),
    ],
    "a hundred numbered columns": [
        "Date,UOM," + ",".join(f"INT{n:03}" for n in range(1, 101)),
        *days(lambda day, kwh: f"{day:%F},KWH,{kwh},0,0,0,0"),
    ],
    "oracle": ["READ_DT,USAGE_KWH", *rows(lambda s, e, k: f"{s:%d-%b-%y %I.%M.%S %p},{k}".upper())],
    "oracle timestamp": ["Time,kWh", *rows(lambda s, e, k: f"{s:%d-%b-%y %I.%M.%S.000000000 %p},{k}")],
    "minutes without their zero": [
        "Usage date,Interval,kWh,Cost",
        *rows(lambda s, e, k: f"{s:%m/%d/%Y},{s:%I}:{s.minute} {s:%p},{k},$0.10"),
    ],
    "no zeros at all": ["Time,kWh", *rows(lambda s, e, k: f"{s:%F} {s.hour}:{s.minute}:0,{k}")],
    "zone in heading": [
        "Time Bucket (America/New_York),kWh",
        *rows(lambda s, e, k: f"{s + 4 * QUARTER:%F %R},{k}"),
    ],
    "zone letters in heading": ["Start (PT),kWh", *rows(lambda s, e, k: f"{s - 8 * QUARTER:%F %R},{k}")],
    "region in preamble": [
        "Time Zone: Eastern",
        "Time,kWh",
        *rows(lambda s, e, k: f"{s + 4 * QUARTER:%F %R},{k}"),
    ],
    "the account's own zone": ["Start (CST),kWh", *rows(lambda s, e, k: f"{s:%F %R},{k}")],
    "hour and minute": ["Date,Hour,Minute,kWh", *rows(lambda s, e, k: f"{s:%F},{s.hour},{s.minute},{k}")],
    "wh with thousands": ["Start,Energy (Wh)", *rows(lambda s, e, k: f'{s:%F %R},"{round(k * 1000):,}"')],
    "mwh": ["Start,MWh", *rows(lambda s, e, k: f"{s:%F %R},{k / 1000:.6e}")],
    "kw": ["Start,Demand (kW)", *rows(lambda s, e, k: f"{s:%F %R},{k * 4}")],
    "kwh beside kw": ["Start,Demand kW,Usage kWh,PF", *rows(lambda s, e, k: f"{s:%F %R},9,{k},0.9")],
    "spaced unit": ["Start,Usage (k Wh)", *rows(lambda s, e, k: f"{s:%F %R},{k}")],
    "hyphened unit": ["Start,Usage (kW-hr)", *rows(lambda s, e, k: f"{s:%F %R},{k}")],
    "unit in cells": ["Start,Usage", *rows(lambda s, e, k: f"{s:%F %R},{k} kWh")],
    "unit in a row": ["Date,Time,Usage,Temp", ",,kWh,F", *rows(lambda s, e, k: f"{s:%F,%R},{k},80")],
    "unit in a column": [
        "TYPE,DATE,START TIME,END TIME,USAGE,UNITS,COST,NOTES",
        *rows(lambda s, e, k: f"Electric usage,{s:%F,%R},{e - timedelta(minutes=1):%R},{k},kWh,$0.10,"),
    ],
    "a unit for each figure": [
        "Start,Peak Demand,Demand Unit,Usage,Usage Unit,Avg. Temperature,Temperature Unit",
        *rows(lambda s, e, k: f"{s:%F %R},9,KW,{k},KWH,80,FAHRENHEIT"),
    ],
    "solar service": ["Service,Start,kWh", *rows(lambda s, e, k: f"Residential Solar,{s:%F %R},{k}")],
    "unit in a title": ["Your usage in kWh", "", "Start,Value", *rows(lambda s, e, k: f"{s:%F %R},{k}")],
    "distractions": [
        "Account,Meter Number,Bill Date,Start,Temp (F),Estimated Cost,Usage (kWh),Rate ($/kWh),Voltage",
        *rows(lambda s, e, k: f"1234567890,20250101,08/02/2025,{s:%F %R},88,0.12,{k},0.14,241"),
    ],
    "totals": [
        "Start,kWh",
        *rows(lambda s, e, k: f"{s:%F %R},{k}" + "\nDaily total,99" * (e.day > s.day)),
        "Total,1",
    ],
    "dated totals": [
        "Date,Time,kWh",
        *rows(lambda s, e, k: f"{s:%F,%R},{k}" + f"\n{s:%F},Total,99" * (e.day > s.day)),
    ],
    "repeated headings": rows(lambda s, e, k: "\nStart,kWh\n" * (f"{s:%R}" == "00:00") + f"{s:%F %R},{k}"),
    "date in a title": rows(
        lambda s, e, k: f"\nDate: {s:%m/%d/%Y}\nTime,kWh\n" * (f"{s:%R}" == "00:00") + f"{s:%R},{k}"
    ),
    "every row twice": ["Start,kWh", *rows(lambda s, e, k: f"{s:%F %R},{k}") * 2],
    "summary table first": [
        "Day,kWh",
        "2025-07-14,1",
        "2025-07-15,2",
        "",
        "Start,kWh",
        *rows(lambda s, e, k: f"{s:%F %R},{k}"),
    ],
    "time-of-use columns": [
        "Start,On-Peak kWh,Off-Peak kWh",
        *rows(lambda s, e, k: f"{s:%F %R},{k}," if s.hour > 12 else f"{s:%F %R},0,{k}"),
    ],
    "time-of-use rows": [
        "Start,TOU Period,kWh",
        *rows(lambda s, e, k: f"{s:%F %R},{'On' if s.hour > 12 else 'Off'}-Peak,{k}"),
    ],
    "register": [
        "Time,Meter Reading (kWh)",
        f"{FIRST:%F %R},52000",
        *rows(lambda s, e, k: f"{e:%F %R},{running(e):.3f}"),
    ],
    "usage beside register": [
        "Start,Reading (kWh),Usage",
        *rows(lambda s, e, k: f"{s:%F %R},{running(e):.3f},{k}"),
    ],
    "meter replaced": ["Meter,Start,kWh", *rows(lambda s, e, k: f"M{s.day},{s:%F %R},{k}")],
    "gas rows too": [
        "Service,Start,Usage,Unit",
        *rows(lambda s, e, k: f"Electric,{s:%F %R},{k},kWh\nGas,{s:%F %R},1,CCF"),
    ],
    "rows for other units": [
        "Start,UOM,Value",
        *rows(lambda s, e, k: f"{s:%F %R},KW,9\n{s:%F %R},KWH,{k}\n{s:%F %R},KVAH,7\n{s:%F %R},Volts,240"),
    ],
    "numbered channels": [
        "Start,Channel,Units,Value",
        *rows(lambda s, e, k: f"{s:%F %R},1,kWh,{k}\n{s:%F %R},2,kW,9"),
    ],
    "a register for each period": [
        "time,Import T1 kWh,Import T2 kWh",
        f"{FIRST:%F %R},52000,700",
        *rows(lambda s, e, k: f"{e:%F %R},{running(e):.3f},700"),
    ],
    "epoch ranges": [
        "StartUnixMillis,EndUnixMillis,WattHours,CostInCents,MeterName",
        *rows(lambda s, e, k: f"{s.timestamp():.0f}000,{e.timestamp():.0f}000,{k * 1000:.0f},4,"),
    ],
    "the billing dates on each row": [
        "Bill Start,Bill End,Date,Time,kWh",
        *rows(lambda s, e, k: f"07/01/2025,07/31/2025,{s:%m/%d/%Y,%R},{k}"),
    ],
    "dates apart from times": [
        "Start Date,Start Time,End Date,End Time,kWh",
        *rows(lambda s, e, k: f"{s:%F,%R},{e:%F,%R},{k}"),
    ],
    "a date beside its stamp": ["Date,Interval End,kWh", *rows(lambda s, e, k: f"{s:%F},{e:%F %R},{k}")],
    "a preamble like a reading": [
        "From,To,Days,Total kWh",
        "2025-07-14,2025-07-15,2,99",
        "Start,Usage (kWh)",
        *rows(lambda s, e, k: f"{s:%F %R},{k}"),
    ],
    "a row number first": [",start,kwh", *rows(lambda s, e, k: f"{(s - FIRST) // QUARTER},{s},{k}")],
    "five minutes": [
        "Start,kWh",
        *rows(lambda s, e, k: "\n".join(f"{s + n * QUARTER / 3:%F %R},{k / 3:.7f}" for n in range(3))),
    ],
    "tabs": ["Start\tkWh", *rows(lambda s, e, k: f"{s:%F %R}\t{k}")],
    "aligned with spaces": ["Start time         kWh", *rows(lambda s, e, k: f"{s:%F %R}   {k}")],
    "british": [
        "Consumption (kWh), Estimated Cost Inc. Tax (p), Start, End",
        *rows(lambda s, e, k: f"{k}, 3.1, {s.isoformat()}, {e.isoformat()}"),
    ],
    "irish": [
        "MPRN,Meter Serial Number,Read Value,Read Type,Read Date and End Time",
        *rows(lambda s, e, k: f"10000000000,0031,{k * 4},Active Import Interval (kW),{e:%d-%m-%Y %H:%M}")[
            ::-1
        ],
    ],
    "german": [
        "Datum;Uhrzeit von;Uhrzeit bis;Verbrauch [kWh]",
        *rows(lambda s, e, k: f"{s:%d.%m.%Y;%R};{e:%R};{comma(k)}"),
    ],
    "french": [
        "Identifiant PRM;Type de donnees;Date de debut;Date de fin;Grandeur physique;Unite",
        "12345678901234;Courbe de charge;14/07/2025;16/07/2025;Energie active;W",
        "Horodate;Valeur",
        *rows(lambda s, e, k: f"{e.isoformat()};{round(k * 4000)}"),
    ],
    "flemish": [
        "Van (datum);Van (tijdstip);Tot (datum);Tot (tijdstip);EAN-code;Meter;Register;Volume;Eenheid",
        *rows(lambda s, e, k: f'{s:%d-%m-%Y;%T};{e:%d-%m-%Y;%T};="5414";1SAG;Afname Dag;{comma(k)};kWh'),
    ],
    "finnish": [
        "Alkuaika;Määrä (kWh)",
        *rows(lambda s, e, k: f"{s.day}.{s.month}.{s.year} {s.hour}.{s:%M};{comma(k)}"),
    ],
    "polish": ["Od;Do;Zużycie kWh", *rows(lambda s, e, k: f"{s:%F %R};{e:%F %R};{comma(k)}")],
    "a column for each start": [
        "Account No,Date," + slots(lambda s, e: f"{s:%I:%M %p} kWH") + ",Total",
        *days(lambda day, kwh: f"42,{day:%m/%d/%Y},{kwh},99"),
    ],
    "a column for each end": [
        "Date,Units,Min,Max," + slots(lambda s, e: f"{e:%R}"),
        *days(lambda day, kwh: f"{day:%F},kWh,0,9,{kwh}"),
    ],
    "a column for each range": [
        "kWh",
        "Date," + slots(lambda s, e: f"{s:%R}-{e:%R}"),
        *days(lambda day, kwh: f"{day:%F},{kwh}"),
    ],
    "a column for each day": [
        "Time (kWh),2025-07-14,2025-07-15",
        *(f"{FIRST + n * QUARTER:%R},{WH[n] / 1000},{WH[96 + n] / 1000}" for n in range(96)),
    ],
    "json": [
        '{"data": ['
        + ",".join(rows(lambda s, e, k: f'{{"startTime": "{s.isoformat()}", "kWh": {k}}}'))
        + "]}"
    ],
}

HOURLY_LAYOUTS = {
    "hour and weather": [
        "Disclaimer: not for billing",
        "Hour,Cost,kWh,Temp",
        *rows(lambda s, e, k: f"{s:%F %R},0.5,{k},81", HOURLY),
    ],
    "hour ending": ["Date,Hour Ending,kWh", *rows(lambda s, e, k: f"{s:%F},{s.hour + 1},{k}", HOURLY)],
    "bare ranges": ["Date,Hour,kWh", *rows(lambda s, e, k: f"{s:%F},{s:%I%p}-{e:%I%p},{k}", HOURLY)],
    "a preamble with dates and a unit": [
        *('"Service Type: Electric",,,,', '"Reading Start: 12/31/1969",,,,', '"UOM: kWh",,,,', ",,,,"),
        "Meter Number,Date,Start Time,Duration,Consumed",
        *rows(lambda s, e, k: f"007,{s:%m/%d/%Y,%I:%M:%S %p},Hour,{k:.14f}", HOURLY),
    ],
    "the billing period on each row": [
        "Date,Hour Ending,Billing Period,Rate,kWh",
        *rows(lambda s, e, k: f"{s:%F},{s.hour + 1},2025-07-01 to 2025-07-31,TOU-D,{k}", HOURLY),
    ],
    "a column for each hour and its quality": [
        "Date,Unit," + slots(lambda s, e: f"{s:%R},{s:%R} QC", HOURLY),
        *days(lambda day, kwh: f"{day:%F},kWh,{kwh.replace(',', ',A,')},A", HOURLY),
    ],
    "hours without their zero": ["Date,Hour,kWh", *rows(lambda s, e, k: f"{s:%F,%I:0 %p},{k}", HOURLY)],
    "a numbered period of the tariff": [
        "Date,Hour,TOU Interval,kWh",
        *rows(lambda s, e, k: f"{s:%F},{s.hour},{1 + (s.hour > 12)},{k}", HOURLY),
    ],
    "hours from zero": ["Date,Hour,kWh", *rows(lambda s, e, k: f"{s:%F},{s.hour},{k}", HOURLY)],
    "bare hours": ["Date,Time,kWh", *rows(lambda s, e, k: f"{s:%F},{s:%I %p},{k}", HOURLY)],
    "spanish": [
        "CUPS;Fecha;Hora;Consumo_kWh;Metodo_obtencion",
        *rows(lambda s, e, k: f"ES0031;{s:%d/%m/%Y};{s.hour + 1};{comma(k)};R", HOURLY),
    ],
    "hourly and daily totals": [
        "Account Number,Meter Number,Day,Hour of Day,Hourly Total,Daily Total,Unit of Measurement",
        *rows(lambda s, e, k: f"9100,77,{s:%m/%d/%Y},{s:%I:%M %p},{k},99,kWh", HOURLY),
    ],
    "a column for each numbered hour": [
        "Unit: kWh",
        "Date," + slots(lambda s, e: f"HE{s.hour + 1}", HOURLY) + ",HE25",
        *days(lambda day, kwh: f"{day:%F},{kwh},0", HOURLY),
    ],
    "a column for each hour's end": [
        "Reading Date," + slots(lambda s, e: f"{e:%I %p} kWh Usage", HOURLY) + ",Total On-peak kWh Usage",
        *days(lambda day, kwh: f"{day:%F},{kwh},5", HOURLY),
    ],
}


@pytest.mark.parametrize("name", QUARTER_HOURLY)
def test_quarter_hours_come_through_exactly(read, name):
    usage = read(QUARTER_HOURLY[name]).usage
    assert (usage.start, usage.wh, usage.export_wh) == (FIRST.timestamp(), WH, None)
    assert set(usage.quality) == {Quality.IMPORTED}


@pytest.mark.parametrize("name", HOURLY_LAYOUTS)
def test_hours_are_spread_evenly_with_a_warning(read, name):
    file = read(HOURLY_LAYOUTS[name])
    assert (file.usage.start, file.usage.wh) == (FIRST.timestamp(), SPREAD)
    assert set(file.usage.quality) == {Quality.ESTIMATED}
    assert any("demand is understated" in warning for warning in file.warnings)


def by_day(start, kwh):
    """Import and export of a house that exports from 10:00 to 14:00."""
    return (0, kwh) if 10 <= start.hour < 14 else (kwh, 0)


def two_way(line):
    return rows(lambda start, end, kwh: line(f"{start:%F %R}", *by_day(start, kwh)))


TWO_WAY = {
    "columns": ["Start,Delivered kWh,Received kWh", *two_way(lambda t, i, x: f"{t},{i},{x}")],
    **{
        headings: [f"Start,{headings}", *two_way(lambda t, i, x: f"{t},{i},{x}")]
        for headings in (
            "Received from APS (kWh),Delivered to APS (kWh)",
            "Delivered by APS (kWh),Received by APS (kWh)",
            "Received by customer (kWh),Delivered by customer (kWh)",
            "Used (kWh),Sent back (kWh)",
        )
    },
    "in and out": ["Start,kWh In,kWh Out", *two_way(lambda t, i, x: f"{t},{i},{x}")],
    "negative export": ["Start,Import (kWh),Export (kWh)", *two_way(lambda t, i, x: f"{t},{i},{-x}")],
    "blank for none": [
        "Start,Import (kWh),Export (kWh)",
        *two_way(lambda t, i, x: f"{t},{i or ''},{x or ''}"),
    ],
    "net": ["Start,Net Consumption (kWh)", *two_way(lambda t, i, x: f"{t},{i - x}")],
    "negative usage": ["start,kwh", *two_way(lambda t, i, x: f"{t},{i or f'({x})'}")],
    "net and import": ["Start,Delivered kWh,Net kWh", *two_way(lambda t, i, x: f"{t},{i},{i - x}")],
    "net and export": ["Start,Net kWh,Received kWh", *two_way(lambda t, i, x: f"{t},{i - x},{x}")],
    "behind the meter too": [
        "Date/Time,Produced (kWh),Consumed (kWh),Exported to Grid (kWh),Imported from Grid (kWh)",
        *two_way(lambda t, i, x: f"{t},5,6,{x},{i}"),
    ],
    "rows": ["Start,kWh,Kind", *two_way(lambda t, i, x: f"{t},{i},Consumption\n{t},{x},Surplus Generation")],
    "rows with net": [
        "Start,kWh,Channel",
        *two_way(lambda t, i, x: f"{t},{i},Delivered\n{t},{x},Received\n{t},{i - x},Net"),
    ],
    "coded rows": ["Start,kWh,Reading Type", *two_way(lambda t, i, x: f"{t},{i},C\n{t},{x},G")],
    "titled blocks": [
        *("Energy delivered", "Start,kWh", *two_way(lambda t, i, x: f"{t},{i}"), ""),
        *("Energy received", "Start,kWh", *two_way(lambda t, i, x: f"{t},{x}")),
    ],
}


@pytest.mark.parametrize("name", TWO_WAY)
def test_import_and_export_are_kept_apart(read, name):
    usage = read(TWO_WAY[name]).usage
    exporting = [40 <= index % 96 < 56 for index in range(192)]
    assert usage.wh == [0 if out else wh for wh, out in zip(WH, exporting, strict=True)]
    assert usage.export_wh == [wh if out else 0 for wh, out in zip(WH, exporting, strict=True)]
    assert set(usage.quality) == {Quality.IMPORTED}


@pytest.mark.parametrize(
    "title",
    [
        "Export",
        "Data export",
        "Exported on 2025-08-01",
        "Generated by the portal",
        "Pacific Gas and Electric",
        "Address,1 Gas Works Rd W",
    ],
)
def test_a_preamble_is_not_mistaken_for_a_direction_or_a_commodity(read, title):
    assert read([title, *QUARTER_HOURLY["plain"]]).usage.wh == WH


@pytest.mark.parametrize(
    ("lines", "flag", "hints"),
    [
        (["Start,Usage", *rows(lambda s, e, k: f"{s:%F %R},{k}")], "--file-unit", {"file_unit": "kwh"}),
        (rows(lambda s, e, k: f"{s:%F %R},{k}"), "--file-unit", {"file_unit": "kwh"}),
        (
            ["Start,Barn kWh,House kWh", *rows(lambda s, e, k: f"{s:%F %R},1,{k}")],
            "--column",
            {"columns": ["house KWH"]},
        ),
        (
            ["Meter,Start,kWh", *rows(lambda s, e, k: f"A1,{s:%F %R},1\nB2,{s:%F %R},{k}")],
            "--usage-point",
            {"usage_point": "b2"},
        ),
        (
            ["Meter,Start,kWh", *rows(lambda s, e, k: f"A1,{s:%F %R},{k / 2}\nB2,{s:%F %R},{k / 2}")],
            "'B2'",
            {"usage_point": "all"},
        ),
        (
            ["Start,Circuit,kWh", *rows(lambda s, e, k: f"{s:%F %R},Barn,{k / 2}\n{s:%F %R},Shop,{k / 2}")],
            "--usage-point all",
            {"usage_point": "all"},
        ),
        (
            ["Start,kWh,kWh", *rows(lambda s, e, k: f"{s:%F %R},{k / 2},{k / 2}")],
            "column 2, column 3",
            {"columns": ["2", "3"]},
        ),
        (
            ["Start,kWh", *rows(lambda s, e, k: f"{s:%F %R},9\n{s:%F %R},{k}")],
            "--duplicates",
            {"duplicates": "last"},
        ),
    ],
)
def test_an_ambiguity_names_the_flag_that_settles_it(read, lines, flag, hints):
    with pytest.raises(FileError, match=flag):
        read(lines)
    assert read(lines, **hints).usage.wh == WH


@pytest.mark.parametrize(("day", "count"), [("2025-03-09", 92), ("2025-11-02", 100)])
def test_numbered_columns_count_elapsed_time_when_the_clocks_change(read, day, count):
    cells = [str(wh / 1000) for wh in WH[:count]] + [""] * (100 - count)
    lines = ["kWh", "Date," + ",".join(f"INT{n:03}" for n in range(1, 101)), f"2025-01-06{',1' * 96}"]
    file = read([*lines, f"{day},{','.join(cells)}"])
    assert file.usage.wh[-count:] == WH[:count]
    assert file.usage.end - 900 * count == datetime.fromisoformat(day).replace(tzinfo=CHICAGO).timestamp()
