"""Rate schedules as data, and the bills and prices they give. No clock, socket or database."""
