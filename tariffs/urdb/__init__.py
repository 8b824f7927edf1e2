"""Turning records of the OpenEI Utility Rate Database into tariff files.

It may import any other folder of `tariffs`.
"""
