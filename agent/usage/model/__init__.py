"""What every file reader shares: a series of readings, the user's options, and the words of headings.

It imports nothing else of `usage`.
"""
