"""Shedding and restoring loads."""
