import pytest

from agent.control.settings import LoadSettings


def settings(**given):
    return LoadSettings(**{"kw": 1, "topic": "cmnd", **given})


@pytest.mark.parametrize(
    ("given", "sent"),
    [(78, "78"), (21.5, "21.5"), (False, "false"), ({"on": False}, '{"on": false}'), ("é {x}", "é {x}")],
)
def test_a_payload_is_text_a_number_or_a_table(given, sent):
    assert settings(shed_payload=given).shed_payload == sent


def test_a_price_limit_counts_unless_shed_on_says_otherwise():
    assert settings().shed_on == {"event", "peak"}
    assert settings(max_price=0.2).shed_on == {"event", "peak", "price"}
    assert settings(max_price=0.2, shed_on=["Event"]).shed_on == {"event"}


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"shed_on": ["price"]}, "needs max_price"),
        ({"min_shed_minutes": 10, "max_shed_minutes": 5}, "less than min_shed_minutes"),
        ({"min_shed_minutes": 40, "max_shed_hours_per_day": 0.5}, "per_day is less than min_shed_minutes"),
        ({"max_sheds_per_day": 0}, "greater than 0"),
        ({"shed_payload": "ON"}, "are the same"),
        ({"state_key": "POWER"}, "need a state_topic"),
        ({"topic": "cmnd/#"}, "without \\+ or #"),
        ({"kw": 0}, "greater than 0"),
    ],
)
def test_an_impossible_load_is_refused(given, words):
    with pytest.raises(ValueError, match=words):
        settings(**given)
