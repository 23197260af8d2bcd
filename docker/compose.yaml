# The gateway beside Mosquitto and Prometheus. See docs/docker.md.
# Every port is published on loopback. Remove "127.0.0.1:" from those that others may reach.

services:
  gateway:
    build: ..
    restart: unless-stopped
    ports:
      - "127.0.0.1:502:5020"
      - "127.0.0.1:8502:8502"
    # One entry for each port. docs/docker.md shows how to survive a USB replug.
    devices:
      - "${SERIAL_PORT:-/dev/ttyUSB0}:/dev/ttyBUS"
    group_add:
      - "${SERIAL_GID:-20}" # the host's group of the port
    volumes:
      - ./gateway:/etc/serial-gateway:ro # the folder, so that a reload sees a file saved anew
      - audit:/var/log/serial-gateway
    secrets: [web-token]
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    logging: &rotated
      driver: local

  mosquitto:
    image: eclipse-mosquitto:2
    restart: unless-stopped
    ports:
      - "127.0.0.1:1883:1883"
    volumes:
      - ./mosquitto.conf:/mosquitto/config/mosquitto.conf:ro
    logging: *rotated

  prometheus:
    image: prom/prometheus:v3.5.0
    restart: unless-stopped
    ports:
      - "127.0.0.1:9090:9090"
    volumes:
      - ./prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - metrics:/prometheus
    secrets: [web-token]
    logging: *rotated

secrets:
  web-token:
    file: ./secrets/web-token

volumes:
  audit:
  metrics:
