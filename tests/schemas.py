"""Holding messages against the documented JSON Schemas."""

import json
from datetime import datetime

from jsonschema import Draft202012Validator, FormatChecker

from tests.needs import ROOT

FOLDER = ROOT / "docs" / "schemas"
_formats = FormatChecker(())


@_formats.checks("date-time", ValueError)
def _has_offset(text):
    return not isinstance(text, str) or datetime.fromisoformat(text).tzinfo is not None


def schema_name(topic):
    """`meter-agent/SITE/accounts/ID/event/set` has the schema `event-set`."""
    levels = topic.split("/")[2:]
    name = "-".join(levels[2:] or levels)
    return {"state": "load-state", "bill-closed": "bill"}.get(name, name)


def validate(topic, payload):
    schema = json.loads((FOLDER / f"{schema_name(topic)}.json").read_text())
    if "properties" in schema and schema_name(topic) != "usage":
        schema["additionalProperties"] = False  # so that no field goes undocumented
    Draft202012Validator(schema, format_checker=_formats).validate(payload)
