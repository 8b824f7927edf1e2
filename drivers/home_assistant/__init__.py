"""The client of Home Assistant's WebSocket API, which meters, loads and commands share.

`connection.py` is one logged-in connection, and `subscription.py` keeps entities' states up to date over
one. `login.py` needs no WebSocket library, so a site without Home Assistant can import it. Nothing here
knows of meters, and it may import only `http` and `tls`.
"""
