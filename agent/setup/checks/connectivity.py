"""Checks of the ways in and out: the meters, the broker and the page."""

import socket
import time
from collections.abc import Iterator

from agent.config import Config
from agent.ledger.tables import Json
from agent.setup.checks.findings import Check, Finding
from agent.setup.trial import LISTEN_SECONDS, NoBrokerError, connected_broker, polling
from drivers.model.errors import MeterError, NoReplyError, NothingYetError
from drivers.model.reading import Reading
from drivers.polling import AnyMeter
from drivers.wiring_check import check_for, cts_look_reversed

_LOST_POLLS = 3
_LARGEST_KW = 1e6
_AGAINST_DISPLAY = "hold `meter-agent read` against the meter's display, and check profile and word_order"


def check_meter_itself(config: Config, name: str, watch_seconds: float) -> Iterator[Finding]:
    check, meter = Check("meter", name), config.meter(name)
    meter.warn = lambda _: None  # It becomes a finding.
    wiring, step_seconds = check_for(meter.settings.is_modbus, meter.pace_seconds)
    readings: list[Reading] = []
    failures: list[MeterError] = []
    # One lost frame is everyday life on RS-485. Other meters have long timeouts, and fail for a reason.
    most_failures = _LOST_POLLS if meter.settings.is_modbus else 1
    deadline = time.monotonic() + watch_seconds - step_seconds
    try:
        with polling(config, meter, max(watch_seconds, LISTEN_SECONDS)) as poll:
            while len(failures) < most_failures:
                if readings and (time.monotonic() >= deadline or wiring.problem):
                    break
                time.sleep(step_seconds if readings else 0)
                try:
                    readings.append(poll())
                    wiring.add(time.monotonic(), readings[-1])
                except MeterError as error:
                    failures.append(error)
    except MeterError as error:
        yield check.failed(str(error), "see the check of the broker")
        return
    if not readings:
        verdict = check.warning if isinstance(failures[-1], NothingYetError) else check.failed
        yield verdict(str(failures[-1]), _remedy(meter, isinstance(failures[-1], NoReplyError)))
        return
    if failures:
        lost = f"{len(failures)} of {len(failures) + len(readings)} polls failed: {failures[-1]}"
        yield check.warning(lost, _remedy(meter, silent=True))
    else:
        yield check.ok(f"{meter.name} answers at {meter.url}")
    values, counters = readings[-1]
    values |= {key.replace("_wh", "_kwh"): count.value / 1000 for key, count in counters.items()}
    yield _check_readings(name, values, wiring.problem or meter.warning, wiring.agreed)


def check_meter_by_daemon(config: Config, name: str, messages: Json) -> Iterator[Finding]:
    check, meter = Check("meter", name), config.meter(name)
    problems, status = messages.get("health", {}).get("meters", {}), messages.get(f"meters/{name}/status")
    if name not in problems:
        yield check.failed("the daemon's config has no such meter", "sudo systemctl reload meter-agent")
    elif status is None:
        yield check.warning("the daemon has yet to poll it", "try again in a moment")
    elif status != "online":
        yield check.failed(problems[name] or "it is offline", _remedy(meter, silent=True))
    else:
        yield check.ok(f"the daemon is reading {meter.name}")
        yield _check_readings(name, messages[f"meters/{name}/usage"], problems[name], agreed=False)


def _remedy(meter: AnyMeter, silent: bool) -> str:
    if meter.settings.entities:
        return "check [home_assistant], and that each of the meter's entities has a value there"
    if meter.settings.topic:
        return "check its topic, how often it sends and the broker's ACL; `meter-agent probe` names it"
    if not meter.settings.is_modbus:
        return "check its power, its address and its login; `meter-agent probe` names the profile"
    if not silent:
        return "check the profile; `meter-agent probe` names the meter"
    wire = "the port, speed, parity and A/B wires" if meter.settings.url.startswith("rtu:") else "its address"
    return f"check its power, its unit id and {wire}; with the daemon stopped, `meter-agent probe` searches"


def _check_readings(name: str, values: Json, problem: str | None, agreed: bool) -> Finding:
    check = Check("readings", name)
    if problem:
        detail, _, remedy = problem.partition(": ")
        # The first of several meters may well be the right one.
        verdict = check.warning if "sunspec_meter" in remedy else check.failed
        return verdict(detail, remedy or _AGAINST_DISPLAY)
    kw, hertz = values.get("kw"), values.get("hertz")
    if hertz and not 40 < hertz < 70:
        return check.failed(f"the frequency reads {hertz:.4g} Hz", _AGAINST_DISPLAY)
    if kw is None:
        return check.ok("it has a counter and no power reading to hold against it")
    if abs(kw) > _LARGEST_KW:
        return check.failed(f"power reads {kw:.4g} kW", f"{_AGAINST_DISPLAY}, and the multiplier")
    if cts_look_reversed(kw, values.get("import_kwh"), values.get("export_kwh")):
        return check.warning(
            f"it shows {-kw:,.2f} kW of export, and has counted little else",
            "unless the site generates, turn the CTs round or set reversed = true",
        )
    if not kw:
        return check.warning("it shows no load", "switch something on; if it stays at zero, check the CTs")
    return check.ok(f"{kw:,.2f} kW" + (", which the energy counter bears out" if agreed else ""))


def check_broker(
    config: Config, daemon_problem: str | None, running: bool = True, answered: bool = False
) -> Iterator[Finding]:
    """Connects with no will, and neither publishes nor subscribes. It leaves a running daemon its id."""
    check = Check("broker")
    if not config.mqtt:
        yield check.ok("none is set, so nothing is published")
        return
    problem = None
    try:
        with connected_broker(config.mqtt, config.base_dir, daemon_stopped=not running):
            pass
    except NoBrokerError as error:
        problem = error.problem
    if problem and config.mqtt.client_id and answered and not daemon_problem:
        yield check.ok(f"the daemon is connected to {config.mqtt.url}, which refuses another client id")
    elif problem:
        yield check.failed(f"{config.mqtt.url}: {problem}", _broker_remedy(problem))
    elif daemon_problem:
        yield check.failed(
            f"{config.mqtt.url} lets us in, but the daemon is not connected: {daemon_problem}",
            "it tries again every few seconds; after a change of config, sudo systemctl reload meter-agent",
        )
    else:
        yield check.ok(f"{config.mqtt.url} accepts the connection")


def _broker_remedy(problem: str) -> str:
    if "it refused" in problem:
        return "check username and password_file against the broker's users"
    if "CERTIFICATE" in problem:
        return "check ca_file, the clock, and that the URL names the host as its certificate does"
    return "check that it is running, its host and port, and whether it wants mqtt:// or mqtts://"


def check_page(config: Config) -> Iterator[Finding]:
    """Call this only with the daemon stopped, as it holds the page's port otherwise."""
    if not config.web:
        return
    check, (host, port) = Check("page"), config.web.address
    try:
        socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET).close()
    except PermissionError:
        yield check.warning(
            f"port {port} is privileged", "use one above 1023, or grant the service the right"
        )
    except OSError as error:
        reason = str(error.strerror).partition(" (while")[0]
        yield check.failed(
            f"{config.web.listen}: {reason}", "set listen under [web] to another port or address"
        )
    else:
        yield check.ok(f"{config.web.listen} is free")
