# Copy this into a folder of its own, beside an empty folder `data`. docs/containers.md has the steps.
services:
  meter-agent:
    image: meter-agent
    pull_policy: never  # `make image` builds it
    restart: unless-stopped
    # The daemon has 20 s to stop. The rest is for restoring loads if it has to be killed.
    stop_grace_period: 45s
    # The owner of `data`, as `id -u` and `id -g` show it.
    user: "1000:1000"
    volumes:
      - ./data:/data  # the config, the ledger and its backups
    ports:
      - "8080:8080"  # the page, with listen = "0.0.0.0:8080" in the config
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    logging:
      options: {max-size: 5m, max-file: "2"}
    # For a meter on a serial port:
    # devices: ["/dev/ttyUSB0:/dev/ttyUSB0"]
    # group_add: ["20"]  # the port's group, as `stat -c %g /dev/ttyUSB0` shows it
