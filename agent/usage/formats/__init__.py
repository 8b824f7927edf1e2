"""Telling what kind of file this is, and opening it: zip, CSV, xlsx or Green Button XML.

`packed` holds the cells of a text file in little memory.

Within `usage` it may import `model`.
"""
