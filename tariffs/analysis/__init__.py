"""Answers for people: ranking schedules, checking a paper bill, explaining a bill, and a schedule in words.

It may import any folder of `tariffs` but `urdb`.
"""
