// Keeps the relay's state retained on PREFIX/output, so that the agent knows it as soon as it starts.
let topic = Shelly.getComponentConfig("mqtt").topic_prefix + "/output";

function report(on) {
  MQTT.publish(topic, on ? "on" : "off", 1, true);
}

function reportPresent() {
  report(Shelly.getComponentStatus("switch:0").output);
}

Shelly.addStatusHandler(function (status) {
  if (status.component === "switch:0" && status.delta.output !== undefined) report(status.delta.output);
});

// A restart loses the timer. If the relay came up off and nothing has switched it since, switch it on.
let atStart = Shelly.getComponentStatus("switch:0");
if (!atStart.output && atStart.source === "init") Shelly.call("Switch.Set", { id: 0, on: true });

Timer.set(60000, true, reportPresent); // for a broker that was away, or has forgotten
reportPresent();
