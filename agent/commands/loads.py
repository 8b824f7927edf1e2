"""`override` and `test-load`."""

import argparse
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import asdict
from pathlib import Path

import agent
from agent.commands.common import positive, report, short_time, warn
from agent.commands.ledgers import open_ledger
from agent.commands.running_config import running_config
from agent.config import Config, load_config
from agent.control.manual.load_test import LONGEST_TEST_SECONDS, STALE_SECONDS, LoadTestResult
from agent.control.manual.override import OverrideOutcome, check_minutes, override_load
from agent.control.manual.requests import LoadRequest
from agent.ledger.daemon_requests import TIMEOUT_SECONDS
from agent.ledger.database import Ledger
from agent.ledger.lock import daemon_is_running
from agent.waiting import wait_until

LOOK_SECONDS = 0.1


def override_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("load", metavar="LOAD", help="the load's name in the config")
    parser.add_argument(
        "--minutes", type=float, required=True, metavar="N", help="how long it may run; 0 ends an override"
    )


def override(args: argparse.Namespace) -> int:
    config = _config_with(args)
    check_minutes(args.minutes, "--minutes")
    with open_ledger(running_config(args.config) or config, create=True) as ledger:
        outcome = override_load(ledger, args.load, args.minutes, by="command")
    data = {"load": args.load, "minutes": args.minutes, **outcome._asdict()}
    report(args, data, _override_text(args.load, args.minutes, outcome))
    return 1 if outcome.restore_owed or (outcome.daemon_running and not outcome.state) else 0


def _override_text(load: str, minutes: float, outcome: OverrideOutcome) -> str:
    state = outcome.state
    if not outcome.daemon_running:
        kept = f"will leave {load} alone until {minutes:g} minutes from now"
        text = f"The daemon is not running. If started, it {kept if minutes else 'will have no override'}."
        owed = f" {load} is still shed: `meter-agent release` restores it."
        return text + (owed if outcome.restore_owed else "")
    if not outcome.taken:
        return "The daemon has not answered. The request waits for it in the ledger."
    if not state:
        return f"The daemon does not report a load {load}. If the load is new, reload the daemon."
    if not state["override"]:
        now = f"shed: {state['reason']}" if state["state"] == "shed" else "not shed"
        return f"{load} has no override, and is {now}."
    text = f"{load} is left alone until {short_time(state['until'])}."
    if outcome.restore_owed:
        return f"{text} It is still shed: its restore is sent as soon as it can be reached."
    return text + (" It is in a dry run, so no command is sent." if state["dry_run"] else "")


def test_load_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("load", metavar="LOAD", help="the load's name in the config")
    parser.add_argument(
        "--seconds", type=positive, metavar="N", help="how long to shed it; by default, as the meter needs"
    )


def test_load(args: argparse.Namespace) -> int:
    config, name = _config_with(args), args.load
    least_seconds = 60 * config.loads[name].min_shed_minutes
    if (args.seconds or 0) > max(LONGEST_TEST_SECONDS, least_seconds):
        raise ValueError(f"--seconds is at most {max(LONGEST_TEST_SECONDS, least_seconds):g}")
    warn(["do not test a compressor twice in a row: it needs some minutes between starts"])
    if least_seconds:
        kept = "is cut short by --seconds" if (args.seconds or least_seconds) < least_seconds else "is kept"
        warn([f"its min_shed_minutes of {least_seconds / 60:g} {kept}"])
    with open_ledger(running_config(args.config) or config, create=True) as ledger:
        result = _test(config, ledger, LoadRequest("test", name, args.seconds, "command", time.time()))
    if not result:
        print(
            f"meter-agent: the test of {name} was not answered. `meter-agent status` says whether it is shed",
            file=sys.stderr,
        )
        return 1
    data = {"load": name, "passed": result.passed, **asdict(result)}
    report(args, data, "" if result.refused else "\n".join(_test_lines(name, result)))
    if result.refused:
        raise ValueError(f"{name} was not tested: {result.refused}")
    return 0 if result.passed else 1


def _test(config: Config, ledger: Ledger, request: LoadRequest) -> LoadTestResult | None:
    """Another process switches the load, so that it comes back whatever becomes of this one."""
    running = daemon_is_running(ledger.path)
    if not running and ledger.state.get("load", request.load):
        return LoadTestResult(refused="it is already shed: `meter-agent release` restores it")
    request.leave_in(ledger)
    tester = None if running else _start_tester(config, request.load)

    def is_gone() -> bool:
        if tester:
            return tester.poll() is not None
        return not daemon_is_running(ledger.path)

    usual = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        _wait_for_answer(ledger, request, is_gone)
    except KeyboardInterrupt:
        request.remove_from(ledger)
        request._replace(kind="end test", asked_at=time.time()).leave_in(ledger)
        wait_until(lambda: request.answer_in(ledger), TIMEOUT_SECONDS)
        raise
    finally:
        signal.signal(signal.SIGTERM, usual)
        request.remove_from(ledger)
    answer = request.answer_in(ledger)
    ledger.state.remove("test", request.key)
    if tester and (error := tester.communicate()[0].strip()) and not answer:
        return LoadTestResult(refused=error)
    if answer and not answer.get("restored", True):
        answer["restored"] = ledger.state.get("load", request.load) is None
    return LoadTestResult(**answer) if answer else None


def _wait_for_answer(ledger: Ledger, request: LoadRequest, is_gone: Callable[[], bool]) -> None:
    """No answer comes from a daemon that has no such load, or cannot write to the ledger."""
    while not (request.answer_in(ledger) or is_gone()):
        if request.age_seconds > STALE_SECONDS + request.seconds_to_wait(ledger):
            return
        time.sleep(LOOK_SECONDS)


def _start_tester(config: Config, load: str) -> subprocess.Popen[str]:
    return subprocess.Popen(
        [sys.executable, "-P", "-m", "agent.service.load_tester", config.path.absolute(), load],
        env=os.environ | {"PYTHONPATH": str(Path(agent.__file__).parent.parent)},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        text=True,
        start_new_session=True,
    )


def _test_lines(load: str, result: LoadTestResult) -> Iterator[str]:
    yield f"{load} was shed for {result.seconds:g} seconds."
    if result.cut_short:
        yield f"The test was cut short: {result.cut_short}."
    if result.relay_shed is None:
        yield "Relay: it has no state_topic to report on."
    else:
        shed = "reported the shed" if result.relay_shed else "did not report the shed"
        back = "reports" if result.relay_restored else "does not report"
        yield f"Relay: it {shed}, and {back} that it is on."
    meters = " and ".join(result.meters)
    for change, kw in (("drop", result.drop_kw), ("rise", result.return_kw)) if meters else ():
        if kw is None:
            yield f"Meter {meters}: there was no reading to show the {change}."
        else:
            how = "about" if result.is_about_right(kw) else "not"
            yield f"Meter {meters}: a {change} of {kw:.1f} kW, {how} the load's {result.expected_kw:g} kW."
    if not meters:
        yield "Meter: its account has none."
    if not result.restored:
        yield "It is still shed, as its restore was not taken. The daemon or `meter-agent release` sends it."
    yield "Passed." if result.passed else "Not confirmed."


def _config_with(args: argparse.Namespace) -> Config:
    config = load_config(args.config)
    if args.load not in config.loads:
        raise ValueError(f"there is no load {args.load!r} (loads: {', '.join(config.loads) or 'none'})")
    return config
