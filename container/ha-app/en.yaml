# Each name is its key in words, because that is how an error names the option.
configuration:
  tariff:
    name: Tariff
    description: The rate on your bill, such as FD, RTA or SmartPower. It can also be a tariff file in this app's folder.
  riders:
    name: Riders
    description: Additions to the rate, such as PEV for a plug-in car or RGB for solar panels.
  cycle_day:
    name: Cycle day
    description: The day of the month on which the utility reads your meter.
  solar_kw:
    name: Solar kW
    description: The size of your solar panels, for the rider RGB.
  export_price:
    name: Export price
    description: The dollars that you earn for a kWh sent to the grid, such as 0.03.
  demand_target_kw:
    name: Demand target kW
    description: The demand to stay under. By default, the demand that you already pay for.
  time_zone:
    name: Time zone
    description: The zone of the rate's hours, such as America/Chicago. By default, Home Assistant's.
  power_entities:
    name: Power entities
    description: Sensors of the power that you draw from the grid. With no meter filled in, the Energy dashboard's grid is used.
  import_entities:
    name: Import entities
    description: Sensors that count the energy from the grid. Several are added up.
  export_entities:
    name: Export entities
    description: Sensors that count the energy that you send to the grid.
  meter_profile:
    name: Meter profile
    description: To read a meter directly instead, its kind, such as shelly-gen2 or eastron-sdm630. Also give its URL, serial port or topic.
  meter_url:
    name: Meter URL
    description: Such as http://192.168.1.20, or tcp://192.168.1.20:502 for Modbus.
  meter_serial_port:
    name: Meter serial port
    description: The meter's USB adapter. Modbus runs at 9600 baud; for another speed, use a URL such as rtu:///dev/ttyUSB0?baud=19200.
  meter_topic:
    name: Meter topic
    description: The MQTT topic on which the meter publishes.
  meter_unit:
    name: Meter unit
    description: A Modbus meter's address, if it is not 1.
  meter_username:
    name: Meter username
    description: If the meter asks for one.
  meter_password:
    name: Meter password
    description: If the meter asks for one.
  loads:
    name: Loads
    description: What may be switched off during an event, a peak or a high price.
    fields:
      name:
        name: Name
        description: Such as Water heater.
      kw:
        name: kW
        description: What it draws while it runs.
      entity:
        name: Entity
        description: Such as switch.water_heater. Give this or a topic.
      topic:
        name: Topic
        description: The MQTT topic that switches it.
      shed_payload:
        name: Shed payload
        description: What turns it off or down, such as 4 degrees for a thermostat. By default, OFF on a topic, and what suits the kind of entity.
      restore_payload:
        name: Restore payload
        description: What switches it on again. By default, ON on a topic; an entity goes back to what it was.
      priority:
        name: Priority
        description: For a peak, the lowest number goes off first.
      max_price:
        name: Max price
        description: It is off while a kWh costs more dollars than this.
      min_run_minutes:
        name: Min run minutes
        description: The least time that it stays on.
      max_shed_minutes:
        name: Max shed minutes
        description: The longest time that it stays off.
  dry_run:
    name: Dry run
    description: Show what would be switched off, and switch nothing.
  broker_url:
    name: Broker URL
    description: Your own MQTT broker, such as mqtt://192.168.1.5. By default, the Mosquitto app.
  broker_username:
    name: Broker username
    description: For your own broker.
  broker_password:
    name: Broker password
    description: For your own broker.
  page_password:
    name: Page password
    description: Lets programs such as evcc read the page from outside Home Assistant. The sidebar never needs it.
  allow_actions:
    name: Allow actions
    description: Lets the page enter events, let a load run and take uploads. Anyone who can open it in Home Assistant can then do so.
  own_config:
    name: Own config
    description: Use the meter-agent.toml in this app's folder for the tariff, meters and loads, in place of this form.
network:
  8099/tcp: The page, from outside Home Assistant. It needs the page password.
