# For evcc.yaml: the agent's prices as the grid tariff, and its meter as the grid meter.
mqtt:
  broker: 127.0.0.1:1883

tariffs:
  currency: USD
  grid:
    type: custom
    interval: 5m                        # the default of an hour would miss an event called at short notice
    forecast:
      source: http
      uri: http://127.0.0.1:8080/forecast/evcc.json

meters:
  - name: grid
    type: custom
    power:
      source: mqtt
      topic: meter-agent/home/meters/main/usage
      jq: .kw
      scale: 1000                       # evcc counts in watts
      timeout: 30s

site:
  meters:
    grid: grid
