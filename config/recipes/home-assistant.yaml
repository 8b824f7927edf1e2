# For automations.yaml. Put your own switch for switch.heater, and your site and account for home_main.
- id: meter_agent_event_notice
  alias: Tell me of a coming event
  triggers:
    - trigger: state
      entity_id: sensor.home_main_event_start
      not_from: unavailable             # a restart is not news
      not_to: [unavailable, unknown]
  actions:
    - action: persistent_notification.create
      data:
        title: Peak event
        message: "Starts {{ as_local(as_datetime(trigger.to_state.state)).strftime('%A at %H:%M') }}."

# These two make any switch a load of the agent's: see home-assistant.toml.
- id: meter_agent_switch_water_heater
  alias: Let meter-agent switch the water heater
  mode: restart                         # each repeat of OFF starts the delay afresh
  triggers:
    - trigger: mqtt
      topic: home/water_heater/set
      qos: 1
  actions:
    - if: "{{ trigger.payload == 'OFF' }}"
      then:
        - action: homeassistant.turn_off
          entity_id: switch.heater
        - delay: "00:05:00"             # runs out only if the agent has fallen silent
    - action: homeassistant.turn_on
      entity_id: switch.heater

- id: meter_agent_report_water_heater
  alias: Tell meter-agent whether the water heater is on
  mode: queued
  triggers:
    - trigger: state
      entity_id: switch.heater
      to: null
    - trigger: time_pattern             # for a broker that was away, or has forgotten
      minutes: "/1"
  actions:
    - action: mqtt.publish
      data:
        topic: home/water_heater/state
        payload: "{{ states('switch.heater') }}"
        retain: true
