import tracemalloc

import pytest

from agent.usage.model.options import FileError
from tariffs.model.intervals import Quality

START = 1_752_469_200  # 2025-07-14 00:00 in Chicago


def entry(content, **links):
    tags = "".join(f'<link rel="{relation}" href="{href}"/>' for relation, href in links.items())
    return f"<entry>{tags}<content>{content}</content></entry>\n"


def readings(values, step=900, extra=""):
    return "".join(
        f"<e:IntervalReading>{extra}<e:timePeriod><e:duration>{step}</e:duration>"
        f"<e:start>{START + n * step}</e:start></e:timePeriod>"
        f"<e:value>{value}</e:value></e:IntervalReading>\n"
        for n, value in enumerate(values)
    )


def meter(number, values, step=900, point=1, extra="", **described):
    """A block of readings, and after it the entries that describe it."""
    fields = "".join(f"<e:{name}>{value}</e:{name}>" for name, value in ({"uom": 72} | described).items())
    href = f"User/1/UsagePoint/{point}/MeterReading/{number}"
    return (
        entry(
            f"<e:IntervalBlock>{readings(values, step, extra)}</e:IntervalBlock>", up=f"{href}/IntervalBlock"
        )
        + entry(
            f"<e:ReadingType>{fields}</e:ReadingType>", self=f"https://utility.example/ReadingType/{number}"
        )
        + entry("<e:MeterReading/>", self=href, related=f"ReadingType/{number}")
    )


def feed(*entries):
    head = '<?xml version="1.0" encoding="UTF-8"?>\n<feed xmlns:e="http://naesb.org/espi">\n'
    return head + "".join(entries) + "</feed>"


def test_links_give_each_block_its_unit_and_direction(read):
    usage = read(
        feed(
            meter(1, [2, 3], powerOfTenMultiplier=3, flowDirection=1),
            meter(2, [7000, 0], powerOfTenMultiplier=-3, flowDirection=19),
            meter(3, [40, 50], uom=73),
            meter(4, [1993, 3000], flowDirection=4),
            meter(5, [9, 9], uom=38),
        )
    ).usage
    assert (usage.start, usage.wh, usage.export_wh, usage.varh) == (START, [2000, 3000], [7, 0], [40, 50])


def test_net_readings_alone_are_split_by_sign(read):
    usage = read(feed(meter(1, [5, -7], flowDirection=4))).usage
    assert (usage.wh, usage.export_wh) == ([5, 0], [0, 7])


def test_watts_become_energy(read):
    assert read(feed(meter(1, [4000, 2000], uom=38))).usage.wh == [1000, 500]


def test_daily_totals_give_way_to_the_intervals(read):
    file = read(feed(meter(1, [960], step=86400), meter(2, [10] * 96)))
    assert file.usage.wh == [10] * 96
    assert "overlap finer ones" in file.warnings[0]


def test_gas_beside_electricity_is_named_and_left_out(read):
    file = read(feed(meter(1, [9, 9], point=2, uom=169), meter(2, [1, 2])))
    assert (file.usage.wh, file.warnings) == ([1, 2], ["The readings for gas were left out."])


def test_gas_in_watt_hours_is_still_gas(read):
    with pytest.raises(FileError, match="holds gas usage"):
        read(feed(meter(1, [9, 9], commodity=7)))


def test_estimated_quality(read):
    extra = "<e:ReadingQuality><e:quality>8</e:quality></e:ReadingQuality>"
    assert set(read(feed(meter(1, [1, 2], extra=extra))).usage.quality) == {Quality.ESTIMATED}


def test_a_register_is_differenced(read):
    assert read(feed(meter(1, [50_000, 50_010, 50_030], accumulationBehaviour=3))).usage.wh == [10, 20]


def test_a_register_that_was_read_at_only_one_time_holds_no_usage(read):
    with pytest.raises(FileError, match="holds no Green Button readings"):
        read(feed(meter(1, [100, 101, 102], step=0, accumulationBehaviour=1, intervalLength=900)))


def test_a_block_that_describes_itself(read):
    about = "<e:unitOfMeasure>kWH</e:unitOfMeasure><e:secondsPerInterval>1800</e:secondsPerInterval>"
    block = readings([0.12, 0.5], 1800).replace("<e:duration>1800</e:duration>", "")
    file = read(entry(f"<e:IntervalBlock><e:interval>{about}</e:interval>{block}</e:IntervalBlock>"))
    assert file.usage.wh == [60, 60, 250, 250]


def test_no_unit_needs_the_flag(read):
    bare = entry(f"<e:IntervalBlock>{readings([1, 2])}</e:IntervalBlock>")
    with pytest.raises(FileError, match="--file-unit"):
        read(bare)
    assert read(bare, file_unit="kwh").usage.wh == [1000, 2000]


def test_a_file_saved_again_as_utf16(read):
    assert read(("\n" + feed(meter(1, [1, 2]))).encode("utf-16")).usage.wh == [1, 2]


def test_another_zone_is_pointed_out(read):
    zone = entry("<e:LocalTimeParameters><e:tzOffset>-28800</e:tzOffset></e:LocalTimeParameters>")
    assert "UTC-8" in read(feed(zone, meter(1, [1, 2]))).warnings[0]
    assert read(feed(zone, meter(1, [1, 2])), zone="America/Los_Angeles").warnings == []


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('<!DOCTYPE feed [<!ENTITY a "b">]><feed>&a;</feed>', "DOCTYPE is refused"),
        ("<a>" * 100, "nested too deeply"),
        ("<feed><!--" + "x" * 2_000_000, "far larger than any part"),
        ("<feed>" + "x" * 2_000_000, "far larger than any part"),
        (feed(meter(1, [1, 2]))[:-30], "damaged or cut short"),
        (feed(meter(1, [1, "two"])), "line 4: .* not a number"),
        (feed(meter(1, [1, "inf"])), "out of range"),
        (feed(meter(1, [1], step=2_000_000_000)), "limit of 30 years"),
        (feed(), "no Green Button readings"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals(read, content, message):
    with pytest.raises(FileError, match=message):
        read(content)


def test_what_is_not_a_reading_is_not_kept(read):
    padded = feed(meter(1, [1, 2]), f"<entry><title>{'x' * 1000}</title></entry>" * 8000).encode()
    read(feed(meter(1, [1, 2])))
    tracemalloc.start()
    usage = read(padded).usage
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert usage.wh == [1, 2]
    assert peak < len(padded) / 4


def test_two_readings_for_one_time_at_a_clock_change_both_count(read):
    one_am = 1_762_063_200  # 2025-11-02
    twice = feed(meter(1, [100, 300], step=3600)).replace(str(START), str(one_am))
    file = read(twice.replace(str(START + 3600), str(one_am)))
    assert file.usage.wh == [100] * 4
    assert "where the clocks change" in file.warnings[0]
