"""The container as a Raspberry Pi in a house, and what its owner does there."""

import json
import time
from datetime import UTC, datetime, timedelta

from tests.broker import eventually
from tests.systemd.live.container import PATIENCE, Container

CONFIG = "/etc/meter-agent/meter-agent.toml"
LEDGER = "/var/lib/meter-agent/ledger.db"
HEATER = '\n[loads.heater]\nkw = 4.5\ntopic = "heater"\nstate_topic = "heater/state"\nshed_on = ["event"]\n'

# The house has a virtualenv of its own, so that it outlasts an upgrade and a removal.
SET_UP = """
useradd --home-dir /home/owner owner
chown -R owner: /home/owner
chmod 700 /home/owner
echo 'owner ALL=NOPASSWD: ALL' >/etc/sudoers.d/owner
echo '127.0.0.1 localhost pi shelly.home' >/etc/hosts
printf '[global]\\nno-index = true\\nfind-links = /srv/wheels\\n' >/etc/pip.conf
python3 -m venv /srv/house
/srv/house/bin/pip install --no-compile --constraint /home/owner/new/constraints.txt /home/owner/new
"""
HOUSE = """
[Unit]
After=mosquitto.service
Before=meter-agent.service
[Service]
ExecStart=/srv/house/bin/python /srv/house.py {arguments}
StandardOutput=append:/srv/heater.log
StandardError=journal
[Install]
WantedBy=multi-user.target
"""


class Pi(Container):
    def set_up(self):
        self.file("/etc/hostname").write_text("pi\n")
        self.boot()
        self.run(SET_UP)

    def start_house(self, *arguments):
        self.file("/etc/systemd/system/house.service").write_text(
            HOUSE.format(arguments=" ".join(map(str, arguments)))
        )
        self.run("systemctl enable house; systemctl restart house")
        self.run("curl --silent --retry 60 --retry-delay 1 --retry-connrefused shelly.home:8081/shelly")

    def sudo(self, line):
        return self.run(f"sudo {line}", user="owner")

    def ask(self, command):
        return json.loads(self.sudo(f"meter-agent {command} --json"))

    def add_to(self, path, text):
        self.file(path).parent.mkdir(exist_ok=True)
        with self.file(path).open("a") as file:
            file.write(text)

    def service(self, name):
        """One of systemd's properties of the service."""
        return self.run(f"systemctl show --value --property={name} meter-agent")

    def journal(self):
        return self.run("journalctl --unit=meter-agent --unit=house --output=short-monotonic")

    def until(self, condition, what):
        """Each look starts processes in the container, so they are spaced out."""
        return eventually(lambda: condition() or time.sleep(1), PATIENCE, what)

    def hear(self, topic):
        return json.loads(self.run(f"mosquitto_sub -C 1 -W {PATIENCE} -t 'meter-agent/home/{topic}'"))

    @property
    def heater(self):
        """The commands that its relay has had, without the repeats."""
        heard = self.file("/srv/heater.log").read_text().split()
        return [word for word, before in zip(heard, [None, *heard], strict=False) if word != before]

    def heater_turns(self, state):
        self.until(lambda: self.heater[-1:] == [state], f"the heater to be {state}")

    def shed_for_an_event(self):
        start, end = (datetime.now(UTC) + timedelta(hours=hours) for hours in (0, 1))
        self.sudo(f"meter-agent event add --kind shed --start {start:%FT%T}Z --end {end:%FT%T}Z")
        self.heater_turns("OFF")
