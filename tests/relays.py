"""Stand-ins for a Tasmota and a Shelly relay, as their makers describe them. A test moves their timers."""

import json
import subprocess
import threading

from tests.needs import program

# Enough of Shelly's scripting API. A line in is a change of status, or null for the timers; a line out is
# the output, and what the script published.
SHELLY_API = """
let output = process.argv[1] === "on", source = "init", published = [], handlers = [], timers = [];
const Shelly = {
  getComponentConfig: (key) => ({ mqtt: { topic_prefix: "heater" } })[key],
  getComponentStatus: (key) => ({ "switch:0": { id: 0, output, source } })[key],
  call: (method, { on }) => method === "Switch.Set" && (output = on),
  addStatusHandler: (handler) => handlers.push(handler),
};
const MQTT = { publish: (...message) => published.push(message) };
const Timer = { set: (ms, repeat, callback) => repeat && timers.push(callback) };
require("readline").createInterface({ input: process.stdin }).on("line", (line) => {
  const delta = JSON.parse(line);
  if (delta) {
    output = delta.output ?? output;
    handlers.forEach((handler) => handler({ component: "switch:0", delta }));
  } else timers.forEach((callback) => callback());
  console.log(JSON.stringify([output, published.splice(0)]));
});
"""


class Relay:
    def __init__(self, client, topic):
        self.history, self.commands = [True], 0
        self._client, self._timer, self._lock = client, None, threading.RLock()
        client.message_callback_add(topic, self._take)

    @property
    def on(self):
        return self.history[-1]

    def switch(self, on):
        with self._lock:
            if on != self.on:
                self.history.append(on)
            self._report()

    def wait(self, seconds):
        with self._lock:
            if self._timer:
                left, on = self._timer
                self._timer = (left - seconds, on) if left > seconds else None
                if not self._timer:
                    self.switch(on)

    def close(self):
        pass

    def _take(self, _client, _userdata, message):
        with self._lock:
            self._obey(message.payload.decode())
            self.commands += 1


class Tasmota(Relay):
    def __init__(self, client, console):
        super().__init__(client, "cmnd/heater/Backlog")
        self._retain, self._rule, self._rule_enabled = False, None, False
        self._obey(console)
        self._report()

    def restart_warm(self):
        """The output keeps its saved state, as PowerOnState is for a power cut alone."""
        with self._lock:
            self._timer = None
            if self._rule and self._rule_enabled:
                self._obey(self._rule)
            self._report()

    def _obey(self, backlog):
        for command in backlog.upper().split(";"):
            match command.replace(",", " ").split():
                case ["POWERRETAIN", flag]:
                    self._retain = flag == "1"
                case ["RULE1", "ON", "POWER1#BOOT", "DO", *action, "ENDON"]:
                    self._rule = " ".join(action)
                case ["RULE1", flag]:
                    self._rule_enabled = flag == "1"
                case ["POWER1", state]:  # which leaves a timer running
                    self.switch(state == "ON")
                case ["TIMEDPOWER1"]:
                    self._timer = None
                case ["TIMEDPOWER1", milliseconds, state]:
                    self._timer = int(milliseconds) / 1000, state != "ON"
                    self.switch(state == "ON")

    def _report(self):
        self._client.publish("stat/heater/POWER", "ON" if self.on else "OFF", retain=self._retain)


class Shelly(Relay):
    """Runs the script in Node.js."""

    def __init__(self, client, script):
        super().__init__(client, "heater/rpc")
        self._source = script
        self._boot()

    def restart_warm(self):
        """The worst that the manual allows: the output keeps its state."""
        with self._lock:
            self._timer = None
            self._script.communicate()
            self._boot()

    def _boot(self):
        command = [program("node"), "-e", SHELLY_API + self._source, "on" if self.on else "off"]
        self._script = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        self._step(None)

    def close(self):
        with self._lock:
            self._client.message_callback_remove("heater/rpc")
            self._script.communicate()

    def _obey(self, frame):
        match json.loads(frame):
            case {"id": _, "src": str(), "method": "Switch.Set", "params": {"id": 0, "on": bool(on), **more}}:
                self._timer = (more["toggle_after"], not on) if "toggle_after" in more else None
                self.switch(on)

    def _report(self):
        self._step({"output": self.on})
        self._step({"apower": 4500.0 * self.on})

    def _step(self, delta):
        print(json.dumps(delta), file=self._script.stdin, flush=True)
        output, published = json.loads(self._script.stdout.readline())
        if output != self.on:
            self.history.append(output)
        for message in published:
            self._client.publish(*message)
