"""Turning records of the OpenEI Utility Rate Database into tariff files."""
