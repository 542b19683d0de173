# One operator's server: two replicas on PostgreSQL behind nginx.
# See docs/reference/containers.md.
# In format 2 it can be the federation's only server.
# It needs config/federation.toml, tls/cert.pem and tls/key.pem beside this file.

x-replica: &replica
  image: ${VEILSUM_IMAGE:-veilsum}
  environment:
    VEILSUM_NAME: ${VEILSUM_NAME:?set it to this server's name in the federation file}
    VEILSUM_DATABASE: postgres://veilsum@database/veilsum
    PGPASSWORD: ${DATABASE_PASSWORD:?choose a password for the database}
    VEILSUM_STORAGE_CAP: ${VEILSUM_STORAGE_CAP:-50GiB}
    VEILSUM_METRICS_LISTEN: 127.0.0.1:9100
  # The folder, not the file, so that a replaced file is seen and the roster reloads.
  volumes: ["./config:/etc/veilsum:ro"]
  networks: [inside]
  read_only: true
  cap_drop: [ALL]
  depends_on:
    database: { condition: service_healthy }
  restart: unless-stopped

services:
  replica-1: *replica
  replica-2: *replica

  database:
    image: ${POSTGRES_IMAGE:-postgres:17}
    environment:
      POSTGRES_USER: veilsum
      POSTGRES_PASSWORD: ${DATABASE_PASSWORD}
    volumes: ["database:/var/lib/postgresql/data"]
    networks: [inside]
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, veilsum]
      interval: 2s
      retries: 30
    restart: unless-stopped

  nginx:
    image: ${NGINX_IMAGE:-nginx:stable}
    ports: ["${PUBLISH:-443}:8443"]
    volumes: ["./nginx.conf:/etc/nginx/nginx.conf:ro", "./tls:/etc/veilsum/tls:ro"]
    networks: [inside, default]
    depends_on:
      replica-1: { condition: service_healthy }
      replica-2: { condition: service_healthy }
    restart: unless-stopped

networks:
  inside: { internal: true }

volumes:
  database:
