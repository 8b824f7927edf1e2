"""Finding and reading the config file."""

import os
import re
import tomllib
from contextlib import suppress
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from agent.config.model import Config, HomeAssistantSettings
from agent.mqtt.settings import MqttSettings
from agent.text import read_text
from tariffs.ratebook.syntax import explain_toml

SIZE_LIMIT = 1024 * 1024
_LINES_TO_SKIP = 10
USUAL_PLACES = (Path("meter-agent.toml"), Path("/etc/meter-agent/meter-agent.toml"))


def find_config(given: Path | None) -> Path | None:
    if given:
        return given
    if named := os.environ.get("METER_AGENT_CONFIG"):
        return Path(named)
    return next((path for path in USUAL_PLACES if path.exists()), None)


def place_for_config(given: Path | None) -> Path:
    """Where the commands will look: the service's folder if it is installed, or else this one."""
    return find_config(given) or [place for place in USUAL_PLACES if place.parent.is_dir()][-1]


def anchored(name: str) -> str:
    """An id as it is, or a typed path made absolute, since in the config it would mean another file."""
    return str(Path(name).absolute()) if Path(name).is_file() else name


def load_config(given: Path | None) -> Config:
    path = find_config(given)
    if path is None:
        places = " or ".join(map(str, USUAL_PLACES))
        raise ValueError(f"there is no config at {places}: give --config PATH, or write one with `init`")
    text = read_text(path, SIZE_LIMIT)
    try:
        tables = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"{path} is not valid TOML: {explain_toml(error, text)}") from None
    except RecursionError:
        raise ValueError(f"{path} is not valid TOML: it is nested too deeply") from None
    return config_from(tables, path)


def config_from(tables: dict[str, Any], path: Path) -> Config:
    """The config that a file at `path` would be, if it held `tables`."""
    while True:
        try:
            return Config.model_validate(tables).located(path)
        except ValidationError as error:
            problems = error.errors(include_url=False)
        if not any(_respell(tables, problem) for problem in problems):
            # Values stay out of the message: a misplaced one may be a password.
            unknown = [problem for problem in problems if problem["type"] == "extra_forbidden"]
            raise ValueError(f"{path}: " + "; ".join(map(_describe, (unknown or problems)[:5])))


def salvage_config(given: Path | None) -> Config | None:
    """The site, ledger and connections of a config that does not load, as far as they can be made out."""
    if (path := find_config(given)) is None:
        return None
    try:
        tables = _lower_keys(_parse_leniently(read_text(path, SIZE_LIMIT)))
        kept: dict[str, Any] = {key: tables[key] for key in ("site", "database") if key in tables}
        for name, model in (("mqtt", MqttSettings), ("home_assistant", HomeAssistantSettings)):
            if isinstance(tables.get(name), dict):
                table = _lower_keys(tables[name])
                with suppress(ValueError):  # One table that is broken must not hide the other.
                    kept[name] = model.model_validate(
                        {key: table[key] for key in table.keys() & model.model_fields}
                    )
        return Config.model_validate(kept).located(path)
    except (ValueError, OSError, RecursionError):
        return None


def _lower_keys(table: dict[str, Any]) -> dict[str, Any]:
    return {key.lower(): value for key, value in table.items()}


def _parse_leniently(text: str) -> dict[str, Any]:
    """The tables, less the first few lines that are not TOML."""
    lines = text.split("\n")
    for _ in range(_LINES_TO_SKIP):
        try:
            return tomllib.loads("\n".join(lines))
        except tomllib.TOMLDecodeError as error:
            place = re.search(r"at line (\d+)", str(error))
            del lines[int(place[1]) - 1 if place else -1]
    raise ValueError("it is not TOML")


def _respell(tables: dict[str, Any], problem: ErrorDetails) -> bool:
    """Take `Poll_Seconds` for `poll_seconds`. Ids keep their case, since no id is an unknown key."""
    if problem["type"] != "extra_forbidden":
        return False
    *steps, key = problem["loc"]
    table: Any = tables
    for step in steps:
        if isinstance(step, int) or step in table:  # other steps name a branch of a union
            table = table[step]
    if key not in table or str(key).lower() in table or str(key).lower() not in _keys_at(steps):
        return False
    table[str(key).lower()] = table.pop(key)
    return True


def _describe(problem: ErrorDetails) -> str:
    steps = [step for step in problem["loc"] if step != "[key]"]
    place = "".join(f"[{step + 1}]" if isinstance(step, int) else f".{step}" for step in steps).lstrip(".")
    if problem["type"] == "extra_forbidden":
        from difflib import get_close_matches  # only a mistake pays for the import

        nearest = get_close_matches(str(steps[-1]).lower(), _keys_at(steps[:-1]), n=1, cutoff=0)
        return f"unknown key {place}" + "".join(f" (the nearest is {key})" for key in nearest)
    if problem["type"] == "missing":
        return f"{place} is needed"
    message = problem["msg"].removeprefix("Value error, ")
    return f"{place}: {message}" if place else message


def _keys_at(steps: list[int | str]) -> list[str]:
    """The keys that the table at `steps` may have."""
    model: type[BaseModel] = Config
    is_id = False
    for step in steps:
        if not is_id and (field := model.model_fields.get(str(step))):
            is_id = getattr(field.annotation, "__origin__", None) is dict
            model = _model_in(field.annotation) or model
        else:
            is_id = False
    return [field.alias or name for name, field in model.model_fields.items()]


def _model_in(annotation: object) -> type[BaseModel] | None:
    if isinstance(annotation, type) and not get_args(annotation) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_model_in, get_args(annotation))), None)
