# A whole federation's server in one container, with SQLite and its own TLS.
# See docs/reference/containers.md.
# It needs federation.toml, cert.pem and key.pem in config/ beside this file, readable by user 10001.

services:
  server:
    image: ${VEILSUM_IMAGE:-veilsum}
    build: ../..
    environment:
      VEILSUM_NAME: ${VEILSUM_NAME:-server-1}
      VEILSUM_TLS_CERT: /etc/veilsum/cert.pem
      VEILSUM_TLS_KEY: /etc/veilsum/key.pem
      VEILSUM_STORAGE_CAP: ${VEILSUM_STORAGE_CAP:-50GiB}
      VEILSUM_METRICS_LISTEN: 127.0.0.1:9100
    ports: ["${PUBLISH:-443}:8080"]
    # The folder, not the file, so that a replaced file is seen and the roster reloads.
    volumes: ["./config:/etc/veilsum:ro", "data:/data"]
    read_only: true
    cap_drop: [ALL]
    restart: unless-stopped

volumes:
  data:
