"""The utility's own meter: through a Rainforest EAGLE or EMU-2, or directly by IEEE 2030.5.

`eagle.py`, `emu2.py` and `ieee2030_5.py` are the sources, and `xml_replies.py` is what they share.
`certificates.py` has the certificates of IEEE 2030.5.
It may import `sources.source`, `model`, `http`, and the serial port from `modbus`.
"""
