"""Reading registers over Modbus: a meter's URL, the socket or serial port, and the requests.

`client.py` sets the order. `framing.py` finds replies, `owed.py` keeps late ones out, and `pause.py` and
`request_limit.py` learn what a device needs.

It may import `model`.
"""
