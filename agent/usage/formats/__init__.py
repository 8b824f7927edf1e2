"""Telling what kind of file this is, and opening it: zip, CSV, xlsx or Green Button XML.

Within `usage` it may import `model`.
"""
