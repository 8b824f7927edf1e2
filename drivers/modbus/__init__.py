"""Reading registers over Modbus: a meter's URL, the socket or serial port, and the requests.

It may import `model`.
"""
