# One IOC at a real ring:
#
#   LIVEORM_CONFIG=/etc/liveorm/x docker compose --file deploy/compose.production.yaml \
#       --project-name liveorm-x up --build --detach
#
# LIVEORM_CONFIG is the folder with liveorm.toml, whose state_dir must lie in /var/lib/liveorm.
# Each project name has a state volume of its own.
name: liveorm

services:
  ioc:
    build: ..
    # Channel Access finds PVs by broadcast, which does not pass through a bridge.
    network_mode: host
    # A start is what takes the offsets off after a crash. It never switches dither on.
    restart: unless-stopped
    # Time to take the dither off slow supplies, and to save the state.
    stop_grace_period: 60s
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    volumes:
      - type: bind
        source: ${LIVEORM_CONFIG:?set it to the folder that holds liveorm.toml}
        target: /config
        read_only: true
      - state:/var/lib/liveorm
    # Passed on where they are set.
    environment:
      - EPICS_CA_ADDR_LIST
      - EPICS_CA_AUTO_ADDR_LIST
      - EPICS_CA_NAME_SERVERS
      - EPICS_CA_SERVER_PORT
      - EPICS_CAS_AUTO_BEACON_ADDR_LIST
      - EPICS_CAS_BEACON_ADDR_LIST
      - EPICS_CAS_INTF_ADDR_LIST
      - EPICS_CAS_SERVER_PORT
      - ENGINEER
      - LOCATION
      - TZ
    logging:
      driver: local

volumes:
  state:
