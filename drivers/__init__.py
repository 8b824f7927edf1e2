"""Modbus meters: transports, profiles, decoding and the simulated meter. Knows nothing of money."""
