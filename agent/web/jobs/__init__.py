"""Commands that the pages run, each in a process of its own, and the wording of what they answer.

The daemon then neither shares its time with the work nor keeps the memory, of which Python would give little
back. A job's thread outlasts its request, so nothing here may import `visit` or a page.
"""
