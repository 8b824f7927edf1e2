"""Someone who follows a guide: types its commands, edits the config, taps the page and reads the results.

The commands, the daemon, the page and Chromium are real. The installer and systemd have tests of their
own, so here `systemd/install` is the `init` that it runs, and a reload is a new daemon.
"""

import io
import logging
import os
import queue
import re
import shlex
import socket
import threading
import time
from base64 import b64decode
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from types import SimpleNamespace

from agent.cli import main
from agent.config import load_config
from agent.service.daemon import Daemon, DaemonCommand
from agent.web.snapshot import instant
from drivers.model.clock import Clock
from tests.agent.web.chromium import set_screen, shown
from tests.agent.web.served import PASSWORD
from tests.broker import PATIENCE, eventually, listening
from tests.guides.guide_text import STEP, answers_of, commands_of, is_shown, localised
from tests.needs import ROOT, free_port
from tests.rig import at

PHONE, TABLET, DESKTOP = 390, 760, 1200
ETC = "/etc/meter-agent"
# These fetch or install software, which the tests of packaging cover.
NOT_RUN = ("make demo", ". .venv/bin/activate", "cd meter-agent")
ASK_THE_DATE = ("commands.bill", "commands.compare", "commands.peaks", "setup.wizard.paper_questions")


class StillClock(Clock):
    """It moves only when it is set, so the figures are the same however slow the machine is."""

    def __init__(self, now=0.0):
        self.now, self._thread = now, threading.local()

    def time(self):
        now = self._thread.saw = self.now
        return now

    monotonic = time

    def wait(self, stop, seconds):
        if seconds < 0.5:  # A pause for a burst of messages to gather. They were all sent before the move.
            return stop.is_set()
        # The clock may have been set since the caller worked out how long to wait.
        end = getattr(self._thread, "saw", self.now) + seconds
        while self.now < end and not stop.wait(0.002):
            pass
        return stop.is_set()


class Reader:
    def __init__(self, folder, browser, monkeypatch):
        self.folder, self.browser, self._patch = folder, browser, monkeypatch
        self.config_path = folder / "meter-agent.toml"
        self.clock, self._port = StillClock(), free_port()
        page = f"127.0.0.1:{self._port}"
        self.own = {"0.0.0.0:8080": page, "127.0.0.1:8080": page}
        """Each address that the guide or a default names, and the simulator that stands for it."""
        self.own |= {f"http://{host}:8080": f"http://{page}" for host in ("raspberrypi.local", "127.0.0.1")}
        self.secrets = {"password": PASSWORD}
        """What to type where the guide cannot say, by a word of the question."""
        self.poll_seconds = None
        """Set this to read the meter seldom, so that a day passes in seconds."""
        self.before_poll = lambda now: None
        self.phone = list
        """Gives the notifications that have come."""
        self.differences, self._daemon, self._editing = [], None, None
        monkeypatch.chdir(folder)
        monkeypatch.delenv("METER_AGENT_CONFIG", raising=False)
        monkeypatch.setattr("agent.config.reader.USUAL_PLACES", (self.config_path,))
        monkeypatch.setattr(logging.getLogger("agent"), "handlers", [logging.NullHandler()])
        monkeypatch.setattr(socket, "getaddrinfo", _loopback_only(socket.getaddrinfo))
        # On a clock that stands still, the daemon's next look for a command's request would never come.
        monkeypatch.setattr("agent.service.site.LOOK_SECONDS", 0)
        monkeypatch.setattr("agent.service.daemon.IDLE_SECONDS", 0.2)
        calendar = SimpleNamespace(
            time=self.clock.time, strftime=lambda form: time.strftime(form, time.gmtime(self.clock.now))
        )
        for module in ASK_THE_DATE:
            monkeypatch.setattr(f"agent.{module}.time", calendar)

    def begin(self, name, start, pictures):
        """`pictures` gives each file's screen width, and the first and last element that it shows."""
        self._text, self._place = (ROOT / "docs" / name).read_text(), 0
        self.clock.now, self._pictures = at(start), pictures

    def follow(self, until=None):
        """Take each step up to those words of the guide, or to its end."""
        end = self._text.index(until, self._place) if until else len(self._text)
        for step in STEP.finditer(self._text, self._place, end):
            assert step.lastgroup != "unknown", f"a block of {step['unknown']} would not be tried"
            getattr(self, f"_{step.lastgroup}")(step[step.lastgroup])
        self._place = end
        if not until:
            assert not self.differences, "\n\n".join(self.differences)

    def wait_until(self, when):
        while self.clock.now < at(when):
            self._next_poll()

    def stop(self):
        if self._daemon:
            self._daemon.inbox.put(DaemonCommand.STOP)
            self._thread.join()
            self._daemon = None

    def _console(self, block):
        for command, output in commands_of(block):
            words = shlex.split(localised(command, self.own).replace(ETC, str(self.folder)))
            match words[1:] if words[0] == "sudo" else words:
                case ["systemd/install"]:
                    self._hold(output, self._run(["init"]), command)
                    self._start()
                case ["systemctl", "reload", "meter-agent"] | ["meter-agent", "run"]:
                    self._start()
                case ["meter-agent", *arguments]:
                    self._hold(output, self._run(arguments), command)
                case ["nano", path]:
                    self._editing = Path(path)
                case ["install", "-m", mode, "-g", "meter-agent", "/dev/null", path]:
                    Path(path).touch(int(mode, 8))
                case _:
                    assert command in NOT_RUN, f"this test does not know how to run {command}"

    def _hold(self, output, real, command):
        real = real.replace(str(self.folder), ETC)
        for theirs, ours in self.own.items():
            real = real.replace(ours, theirs)
        if output and not is_shown(output, real):
            self.differences.append(f"The guide shows other output than this:\n$ {command}\n{real}")

    def _run(self, arguments):
        screen, answers = io.StringIO(), answers_of(self._text)

        def answer(question=None, _stream=None):
            if question:
                screen.write(question)
            question = screen.getvalue().rpartition("\n")[2]
            if answers and question.startswith(answers[0][0]):
                secrets = (secret for word, secret in self.secrets.items() if word in question)
                typed = answers.pop(0)[1] or next(secrets)
            else:
                # Enter would take the default, which may be an address too.
                default = re.search(r"\[(.*)\]: $", question)
                typed = default[1] if default else ""
            assert screen.getvalue().count(question) < 10, f"no answer will do:\n{screen.getvalue()}"
            screen.write("\n")
            return localised(typed, self.own)

        keyboard = SimpleNamespace(isatty=lambda: True, readline=lambda: f"{answer()}\n")
        over = threading.Event()
        clock = threading.Thread(target=self._keep_time, args=(over, arguments[0] == "test-load"))
        with self._patch.context() as patch, redirect_stdout(screen), redirect_stderr(screen):
            patch.setattr("sys.stdin", keyboard)
            patch.setattr("getpass.getpass", answer)
            clock.start()
            try:
                status = main(arguments)
            finally:
                over.set()
                clock.join()
        assert status == 0, screen.getvalue()
        assert arguments != ["init"] or not answers, f"{answers[0]} was not asked:\n{screen.getvalue()}"
        return screen.getvalue()

    def _keep_time(self, over, is_needed):
        while is_needed and not over.wait(0.3):
            self._next_poll()

    def _typed(self, block):
        """A lone setting takes the place of its line. Anything else goes at the end of the open file."""
        text, block = self._editing.read_text(), localised(block, self.own)
        if setting := re.fullmatch(r"(\w+) = .*\n", block):
            text, count = re.subn(rf"(?m)^{setting[1]} = .*\n", block, text)
            assert count == 1
        else:
            text += block
        self._editing.write_text(text)

    def _start(self):
        self.stop()
        text = re.sub(r"(?m)(^|\s)# .*", "", self.config_path.read_text())
        if self.poll_seconds and "poll_seconds" not in text:
            text = text.replace("[meters.main]\n", f"[meters.main]\npoll_seconds = {self.poll_seconds}\n")
        self.config_path.write_text(localised(text, self.own))
        self._daemon = Daemon(load_config(self.config_path), self.clock)
        self._thread = threading.Thread(target=self._daemon.run)
        self._thread.start()
        eventually(lambda: self._daemon.ready and listening(self._port))
        if self._daemon.config.meters:
            eventually(self._has_been_polled)
        if self._daemon.config.mqtt:
            eventually(lambda: self._daemon._broker.connected)
        self._settle()

    def _next_poll(self):
        now = self.clock.now + self._daemon.config.meters["main"].poll_seconds
        self.before_poll(now)
        self.clock.now = now
        eventually(self._has_been_polled)
        self._settle()

    def _has_been_polled(self):
        usage = self._daemon.site.publisher.latest.get("meters/main/usage")
        return usage and instant(usage["time"]) >= self.clock.now

    def _settle(self):
        """Wait until the daemon has taken a step at the present time, and Home Assistant has answered it."""

        def is_calling():
            answer = queue.SimpleQueue()
            self._daemon.inbox.put(lambda site: answer.put(_is_calling(site)))
            return answer.get(timeout=PATIENCE)

        eventually(lambda: not (is_calling() or is_calling()))

    def _address(self, address):
        set_screen(self.browser, PHONE)
        self.browser.get(localised(address, self.own))
        if self.browser.find_elements("name", "password"):
            self._leave_by(lambda: self.browser.switch_to.active_element.send_keys(f"{PASSWORD}\n"))

    def _tap(self, words):
        path = f"(//a|//button)[normalize-space(translate(., '\xa0', ' '))='{' '.join(words.split())}']"
        self._leave_by(self.browser.find_element("xpath", path).click)

    def _leave_by(self, action):
        self.browser.execute_script("window.left = true")
        action()
        script = "return !window.left && document.readyState == 'complete'"
        eventually(lambda: self.browser.execute_script(script))

    def _quote(self, quote):
        def seen():
            return " ".join([shown(self.browser, "#page"), *self.phone()])

        words = re.sub(r"(?m)^>", "", quote)
        try:
            eventually(lambda: is_shown(f"...{words}...", seen()) or time.sleep(0.2))
        except AssertionError:
            self.differences.append(f"The guide quotes\n{quote}but the page and the phone say:\n{seen()}")

    def _picture(self, name):
        self.photograph(name, *self._pictures[name])

    def photograph(self, name, width, first, last):
        """`make pictures` sets PICTURES to docs/. Otherwise the file stays in the test's folder."""
        self.browser.execute_cdp_cmd("Emulation.setScrollbarsHidden", {"hidden": True})
        set_screen(self.browser, width, height=3000)
        script = "return [...arguments].map(each => document.querySelector(each).getBoundingClientRect())"
        top, bottom = self.browser.execute_script(script, first, last)
        y = max(0, int(top["top"]) - 8)
        clip = {"x": 0, "y": y, "width": width, "height": int(bottom["bottom"]) + 8 - y, "scale": 1}
        shot = self.browser.execute_cdp_cmd("Page.captureScreenshot", {"clip": clip})
        Path(os.environ.get("PICTURES", self.folder), name).write_bytes(b64decode(shot["data"]))
        set_screen(self.browser, PHONE)


def _is_calling(site):
    entities = site.controller and site.controller.actuator._entities
    return entities and (entities.had_calls() or not entities.link.tried.is_set())


def _loopback_only(look_up):
    """A second guard, for a host name that `localised` cannot know by its form."""

    def guarded(host, *more, **named):
        # The web server looks up its default of 0.0.0.0, and never uses it.
        assert host in ("127.0.0.1", "localhost", "0.0.0.0"), f"{host} is no simulator of this test"
        return look_up(host, *more, **named)

    return guarded
