"""The daemon and its command line: readings in; intervals, bills, prices and load commands out."""
