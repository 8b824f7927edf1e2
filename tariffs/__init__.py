"""Rate schedules as data, and the bills and prices they give. It has no clock, socket or database.

Each of these folders imports only those before it: `model`, `ratebook`, `account`, `engine`, `signals`,
`analysis`, `urdb`. None imports `agent` or `drivers`.
"""

from compat.finder import install

install(__name__)
