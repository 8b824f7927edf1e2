"""The least that the job can cost: read two register blocks with pymodbus, publish one message with paho.

Arguments: the meter's port, the broker's port, seconds between polls, the topic.
"""

import json
import struct
import sys
import time

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion
from pymodbus.client import ModbusTcpClient

meter = ModbusTcpClient("127.0.0.1", port=int(sys.argv[1]))
broker = Client(CallbackAPIVersion.VERSION2)
broker.connect("127.0.0.1", int(sys.argv[2]))
broker.loop_start()
due = time.monotonic()
while True:
    first = meter.read_input_registers(0x00, count=2, device_id=1).registers
    second = meter.read_input_registers(0x34, count=28, device_id=1).registers
    values = struct.unpack(">15f", struct.pack(">30H", *first, *second))
    message = {"time": time.time(), "volts": values[0], "kw": values[1] / 1000, "import_kwh": values[11]}
    broker.publish(sys.argv[4], json.dumps(message))
    due += float(sys.argv[3])
    time.sleep(max(0, due - time.monotonic()))
