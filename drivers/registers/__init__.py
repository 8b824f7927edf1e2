"""What a Modbus meter's registers mean: profiles, decoding and SunSpec.

It may import `model`.
"""
