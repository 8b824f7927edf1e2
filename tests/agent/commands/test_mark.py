"""`mark`, on imported usage and on a running site."""

import shutil

import pytest

from agent.accounts.aggregation import post_file, post_meters
from agent.ledger.database import Ledger
from agent.ledger.intervals import Entry, Source
from tariffs.model.intervals import Interval, Quality, Usage
from tests.rig import Rig, at, iso, steady_file, write_config
from tests.schemas import validate
from tests.tariffs.helpers import steady

LPM = 'tariff = "LPM"'
PEAK = "2020-07-31 14:00"
ACCOUNT, METER = Source("account", "main"), Source("meter", "main")


@pytest.fixture
def ledger(tmp_path):
    """A meter at 100 kW and 75 kvar over the end of July, but for a false peak of 300 kW and 400 kvar."""
    write_config(tmp_path, LPM)
    usage = steady(100, "2020-07-31", "2020-08-02", kvar=75, peaks={PEAK: (300, 400)})
    with Ledger(tmp_path / "ledger.db") as opened:
        opened.intervals.write(METER, map(Entry, usage))
        sum_again(opened)
        yield opened


def sum_again(ledger, retract=False):
    with ledger.transaction():
        return post_meters(ledger, "main", {"main": at("2020-08-02")}, 0, retract)


def peak_entry(ledger):
    return next(ledger.intervals.entries(ACCOUNT, at(PEAK)))


def demands(cli):
    return [bill["billing_demand"] for bill in cli("bill", "--json").json]


def states(cli):
    return [row["state"] for row in cli("mark", "--list", "--json").json]


def test_a_mark_takes_the_peak_out_of_demand_and_ratchet_and_is_undone_exactly(cli, ledger):
    bills, intervals = cli("bill", "--json").json, cli("export").out
    assert demands(cli) == [300, 270]
    shown = cli("mark", *PEAK.split(), "--reason", "the {gateway} froze").out
    assert "Highest demand: 300 becomes 100 kW" in shown
    assert "Billing demand: 270 becomes 100 kW" in shown
    july = cli("bill", "--json").json[0]
    assert (july["kwh"], july["untimed_kwh"], demands(cli)) == (2450, 50, [100, 100])
    assert peak_entry(ledger).interval == Interval(at(PEAK), 75_000, 0, 18_750, Quality.ESTIMATED, 50_000)
    assert "the {gateway} froze" in cli("mark", "--list").out

    undone = cli("mark", "--undo", PEAK, "--json", "--account", "main").json
    assert [bill["after"]["billing_demand"] for bill in undone["bills"]] == [300, 270]
    assert (cli("bill", "--json").json, cli("export").out) == (bills, intervals)
    assert (peak_entry(ledger).revision, states(cli)) == (3, ["undone"])
    assert sum_again(ledger) == []


def test_a_span_is_held_to_the_given_kw_and_never_raised(cli, ledger):
    cli("mark", "2020-07-31 13:45", "--to", "2020-07-31 14:15", "--kw", 200)
    marked = ledger.intervals.between(ACCOUNT, at("2020-07-31 13:45"), at("2020-07-31 14:30"))
    assert [(each.kw, each.varh / 250, each.quality.name) for each in marked] == [
        (100, 75, "ESTIMATED"),
        (200, 150, "ESTIMATED"),
        (100, 75, "MEASURED"),
    ]
    assert demands(cli) == [200, 180]


def test_a_neighbour_that_is_high_too_is_pointed_out(cli, ledger):
    assert f"the neighbour at {PEAK} has 300 kW" in cli("mark", "2020-07-31 14:15").err


def test_a_mark_outlives_new_sums_and_an_undo_goes_back_to_them(cli, ledger):
    cli("mark", PEAK)
    assert sum_again(ledger) == sum_again(ledger, retract=True) == []
    ledger.intervals.write(METER, [Entry(Interval(at(PEAK), 80_000))])
    (revised,) = sum_again(ledger)
    assert (revised.interval.wh, revised.interval.kw) == (80_000, 100)
    cli("mark", PEAK, "--undo")
    assert peak_entry(ledger).interval == Interval(at(PEAK), 80_000)


def test_a_mark_lapses_with_an_interval_that_is_taken_back(cli, ledger):
    cli("mark", PEAK)
    ledger.intervals.retract(METER, at("2020-07-31 12:00"))
    sum_again(ledger, retract=True)
    ledger.intervals.write(METER, [Entry(Interval(at(PEAK), 50_000))])
    sum_again(ledger)
    assert (peak_entry(ledger).interval.kw, states(cli)) == (200, ["lapsed"])


def test_a_backup_holds_the_mark(cli, ledger, tmp_path):
    cli("mark", PEAK)
    cli("backup", "copy.db")
    restored = tmp_path / "restored"
    restored.mkdir()
    shutil.copy(tmp_path / "copy.db", restored / "ledger.db")
    undone = cli("mark", PEAK, "--undo", "--json", "--config", write_config(restored, LPM)).json
    assert undone["bills"][0]["after"]["max_kw"] == 300


def test_the_utilitys_readings_replace_a_mark_for_good_and_its_estimates_do_not(cli, ledger, tmp_path):
    cli("mark", PEAK)
    cli("import", steady_file(tmp_path / "hours.csv", "2020-07-31", "2020-08-01", kw=110, minutes=60))
    assert (peak_entry(ledger).interval.wh, states(cli)) == (75_000, ["marked"])
    cli("import", steady_file(tmp_path / "quarters.csv", "2020-07-31", "2020-08-01", kw=110))
    sum_again(ledger)
    assert (peak_entry(ledger).interval.kw, states(cli)) == (110, ["replaced"])
    assert "imported data has replaced" in cli("mark", PEAK, "--undo").err


def test_importing_the_false_peak_again_leaves_the_mark(cli, ledger):
    quarters = steady(100, "2020-08-02", "2020-08-03", peaks={"2020-08-02 12:00": 500})
    usage = Usage.of(each._replace(quality=Quality.IMPORTED) for each in quarters)
    post_file(ledger, "main", usage, detailed=True)
    cli("mark", "2020-08-02 12:00")
    assert post_file(ledger, "main", usage, detailed=True).unchanged == 96
    assert cli("bill", "--json").json[1]["max_kw"] == 100


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([PEAK], "is marked already"),
        (["2020-07-31 13:00", "--to", "2020-07-31 15:00"], "is marked already"),
        (["2020-09-01 12:00"], "no interval from 2020-09-01 12:00 to 2020-09-01 12:15: its intervals run"),
        (["2020-11-01 01:15"], "write 2020-11-01T01:15:00-05:00 or 2020-11-01T01:15:00-06:00"),
        (["2020-07-31"], "no time of day"),
        (["2020-07-31 10:00", "--kw", "101"], "only lowers demand"),
        (["2020-07-31 10:00", "--kw", "nan"], "zero or more"),
        (["2020-07-31 10:00", "--to", "2020-07-31 09:00"], "--to is not after"),
        (["2020-07-31 10:00", "--to", "2021-07-31 11:00"], "at most 31 days"),
        (["2020-07-31 10:00", "--undo"], "nothing is marked"),
        ([], "give the time"),
    ],
)
def test_a_refusal_names_its_cause_and_changes_nothing(cli, ledger, words, message):
    cli("mark", PEAK)
    before = list(ledger.intervals.entries(ACCOUNT))
    refused = cli("mark", *words)
    assert (refused.status, message in refused.err) == (2, True), refused.err
    assert list(ledger.intervals.entries(ACCOUNT)) == before


def test_a_running_site_follows_and_a_closed_bill_waits_for_rebill(cli, tmp_path):
    with Rig(write_config(tmp_path, LPM, poll=30), "2020-07-31 23:00") as rig:
        for until, kw in (("2020-07-31 23:30", 100), ("2020-07-31 23:45", 300), ("2020-08-01 01:20", 100)):
            rig.run(until, kw)
        assert rig.broker.last("bill")["billing_demand"] == pytest.approx(270, rel=0.02)
        assert "`meter-agent rebill --from 2020-07`" in cli("mark", "2020-07-31 23:30").out
        rig.run(30, kw=100)
        again = rig.broker.last("interval")
        assert (again["start"], again["revision"]) == (iso("2020-07-31 23:30"), 2)
        assert rig.broker.last("bill")["billing_demand"] == pytest.approx(100, rel=0.02)
        assert demands(cli) == pytest.approx([300, 100], rel=0.02)
        cli("rebill", "--write")
        rig.kill()
        rig.start()
        rig.run(30, kw=100)
    assert demands(cli) == pytest.approx([100, 100], rel=0.02)
    assert rig.broker.last("bill/closed")["untimed_kwh"] == pytest.approx(50, rel=0.04)
    validate("meter-agent/test/accounts/main/bill/closed", rig.broker.last("bill/closed"))


def test_the_whole_of_a_longer_demand_interval_is_marked(cli, ledger, tmp_path):
    (tmp_path / "hourly.toml").write_text('format = 1\nextends = "alabama-power/LPM"\ndemand_minutes = 60\n')
    write_config(tmp_path, 'tariff = "hourly.toml"')
    marked = cli("mark", PEAK, "--json").json
    assert marked["marks"][0]["end"] == iso("2020-07-31 15:00")
    assert [marked["bills"][0][side]["max_kw"] for side in ("before", "after")] == [150, 100]
