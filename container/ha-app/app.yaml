name: meter-agent
slug: meter_agent
description: Your running electricity bill, live prices and load control
arch: [aarch64, amd64]
startup: application
# Seconds to stop: 20 for the daemon, and the rest for restoring loads if it has to be killed.
timeout: 45
homeassistant_api: true
services: ["mqtt:want"]
uart: true
map:
  - type: app_config
    read_only: false
ingress: true
ingress_port: 8099
panel_icon: mdi:meter-electric
panel_title: Electricity
ports:
  8099/tcp: null
# Not /healthz, which fails while a meter is away. A restart would not bring the meter back.
watchdog: tcp://[HOST]:[PORT:8099]

# The form shows these at once, and the other options on request.
options:
  tariff: ""
  riders: []
  cycle_day: 1
  power_entities: []
  import_entities: []
  export_entities: []
  loads: []
  dry_run: false
  allow_actions: false
  own_config: false

# agent/ha_app/options.py says which key of the config each one sets.
schema:
  tariff: str?
  riders:
    - str?
  cycle_day: int(1,31)
  solar_kw: float(0,)?
  export_price: float(0,0.5)?
  demand_target_kw: float(0,)?
  time_zone: str?
  power_entities:
    - str?
  import_entities:
    - str?
  export_entities:
    - str?
  meter_profile: str?
  meter_url: str?
  meter_serial_port: device(subsystem=tty)?
  meter_topic: str?
  meter_unit: int(0,255)?
  meter_username: str?
  meter_password: password?
  loads:
    - name: str
      kw: float(0,)
      entity: str?
      topic: str?
      shed_payload: str?
      restore_payload: str?
      priority: int?
      max_price: float?
      min_run_minutes: int(0,)?
      max_shed_minutes: int(1,)?
  dry_run: bool
  broker_url: str?
  broker_username: str?
  broker_password: password?
  page_password: password?
  allow_actions: bool
  own_config: bool
