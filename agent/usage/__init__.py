"""Users' usage and price files: reading what utilities hand out, and writing what `export` gives."""
