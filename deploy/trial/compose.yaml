# A whole trial federation on one machine: six servers, and four clients that sum their numbers.
# It is in format 2 with colluding_servers = "all", which is what `veilsum init` makes.
# One volume holds every key, so this protects nothing.
# See docs/reference/containers.md.

x-image: &image
  image: ${VEILSUM_IMAGE:-veilsum}

x-server: &server
  <<: *image
  depends_on:
    init: { condition: service_completed_successfully }
  restart: unless-stopped

x-client: &client
  <<: *image
  profiles: [clients]
  volumes: ["federation:/etc/veilsum:ro"]
  networks: [link-1, link-2, link-3, link-4, link-5, link-6]
  entrypoint: [sh, -c]
  command:
    - >-
      echo "[$$NUMBER, 0.5]" > input.json &&
      exec veilsum sum --key /etc/veilsum/keys/client-$$NUMBER.key --round "${ROUND:-first}" input.json

services:
  init:
    <<: *image
    volumes: ["federation:/data"]
    network_mode: none
    entrypoint: [sh, -c]
    command:
      - test -f federation.toml || veilsum init . --clients 4 --url-pattern 'http://server-{}:8080'

  server-1:
    <<: *server
    environment: { VEILSUM_NAME: server-1 }
    volumes: ["federation:/etc/veilsum:ro", "data-1:/data"]
    networks: [link-1]

  server-2:
    <<: *server
    environment: { VEILSUM_NAME: server-2 }
    volumes: ["federation:/etc/veilsum:ro", "data-2:/data"]
    networks: [link-2]

  server-3:
    <<: *server
    environment: { VEILSUM_NAME: server-3 }
    volumes: ["federation:/etc/veilsum:ro", "data-3:/data"]
    networks: [link-3]

  server-4:
    <<: *server
    environment: { VEILSUM_NAME: server-4 }
    volumes: ["federation:/etc/veilsum:ro", "data-4:/data"]
    networks: [link-4]

  server-5:
    <<: *server
    environment: { VEILSUM_NAME: server-5 }
    volumes: ["federation:/etc/veilsum:ro", "data-5:/data"]
    networks: [link-5]

  server-6:
    <<: *server
    environment: { VEILSUM_NAME: server-6 }
    volumes: ["federation:/etc/veilsum:ro", "data-6:/data"]
    networks: [link-6]

  client-1: { <<: *client, environment: { NUMBER: 1 } }
  client-2: { <<: *client, environment: { NUMBER: 2 } }
  client-3: { <<: *client, environment: { NUMBER: 3 } }
  client-4: { <<: *client, environment: { NUMBER: 4 } }

# Servers never talk to each other, so each has a network of its own.
networks:
  link-1: { internal: true }
  link-2: { internal: true }
  link-3: { internal: true }
  link-4: { internal: true }
  link-5: { internal: true }
  link-6: { internal: true }

volumes:
  federation:
  data-1:
  data-2:
  data-3:
  data-4:
  data-5:
  data-6:
