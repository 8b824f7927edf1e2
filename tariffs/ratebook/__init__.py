"""What a tariff file says, and finding and reading those files.

It may import `model`.
"""
