"""The read-only status page, metrics and health check."""
