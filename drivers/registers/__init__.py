"""What a Modbus meter's registers mean: profiles, decoding and SunSpec.

It may import `modbus` and `model`.
"""
