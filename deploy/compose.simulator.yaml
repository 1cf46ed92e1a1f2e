# The simulated ring with the IOC beside it:
#
#   docker compose --file deploy/compose.simulator.yaml up --build
#
# Both keep to 127.0.0.1, so neither can be seen from a control network, nor see one.
# Clients on this host reach them with EPICS_CA_ADDR_LIST="127.0.0.1:6064 127.0.0.1:6065".
name: liveorm-simulator

x-service: &service
  build: ..
  network_mode: host
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  volumes:
    - state:/var/lib/liveorm

x-loopback: &loopback
  EPICS_CA_ADDR_LIST: 127.0.0.1:6064 127.0.0.1:6065
  EPICS_CA_AUTO_ADDR_LIST: "NO"
  EPICS_CAS_INTF_ADDR_LIST: 127.0.0.1

services:
  ring:
    <<: *service
    entrypoint: [liveorm-sim]
    command: [run, --write-config, /var/lib/liveorm]
    environment:
      <<: *loopback
      EPICS_CAS_SERVER_PORT: "6064"
    healthcheck:
      test: [CMD, test, -f, /var/lib/liveorm/liveorm.toml]
      interval: 2s
      retries: 30

  ioc:
    <<: *service
    command: [run, /var/lib/liveorm/liveorm.toml]
    environment:
      <<: *loopback
      EPICS_CAS_SERVER_PORT: "6065"
    healthcheck:
      test: [CMD, liveorm, health, /var/lib/liveorm/liveorm.toml]
    # Compose stops the IOC before the ring, which it needs in order to take the dither off.
    depends_on:
      ring:
        condition: service_healthy

volumes:
  state:
