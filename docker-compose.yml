# An example cluster: two PostgreSQL nodes (hq, depot), two SQLite nodes (shop, kiosk), and a writer on each engine.
#
#   docker compose build && docker compose up --detach
#   open http://127.0.0.1:2335 and give the token rowcast-example-token
#   deploy/compose/partition.sh
#
# The default secret, token and passwords are public. See docs/manual/reference/install.md for the variables that replace them.

x-settings: &settings
  ROWCAST_SECRET: ${ROWCAST_SECRET:-rowcast-example-secret}
  ROWCAST_HTTP_TOKEN: ${ROWCAST_HTTP_TOKEN:-rowcast-example-token}
  PGPASSWORD: ${SIDECAR_PASSWORD:-rowcast-example-sidecar}

x-node: &node
  image: ${ROWCAST_IMAGE:-rowcast:local}
  environment: *settings
  restart: unless-stopped
  healthcheck:
    test: [CMD, curl, --fail, --silent, "http://127.0.0.1:2335/readyz"]
    interval: 3s
    timeout: 10s
    start_period: 2m

x-postgres: &postgres
  image: ${POSTGRES_IMAGE:-postgres:17}
  environment:
    POSTGRES_DB: store
    # From version 18 the image would keep its data elsewhere, outside the volume.
    PGDATA: /var/lib/postgresql/data
    # deploy/compose/roles.sql gives these to the roles that it creates.
    SIDECAR_PASSWORD: ${SIDECAR_PASSWORD:-rowcast-example-sidecar}
    WRITER_PASSWORD: ${WRITER_PASSWORD:-rowcast-example-writer}
    POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:-rowcast-example-password}
  restart: unless-stopped
  healthcheck:
    # Over TCP, since the server that runs the first start's SQL listens only on its socket.
    test: [CMD, pg_isready, --host, 127.0.0.1, --username, postgres]
    interval: 3s
    timeout: 10s
    start_period: 2m

services:
  # Only this database starts with tables. The other three nodes create and fill theirs when they join.
  hq-db:
    <<: *postgres
    networks: [hq]
    volumes:
      - hq:/var/lib/postgresql/data
      - ./deploy/compose/roles.sql:/docker-entrypoint-initdb.d/roles.sql:ro
      - ./deploy/compose/schema.sql:/docker-entrypoint-initdb.d/schema.sql:ro

  hq:
    <<: *node
    build:
      context: .
      dockerfile: deploy/Dockerfile
      args:
        BASE_IMAGE: ${BASE_IMAGE:-debian:bookworm-slim}
        GO_IMAGE: ${GO_IMAGE:-golang:1.26-bookworm}
    command: run --node hq --db postgres://rowcast@hq-db/store --http 0.0.0.0:2335
    networks: [cluster, hq]
    ports: ["127.0.0.1:${DASHBOARD_PORT:-2335}:2335"]
    depends_on:
      hq-db: {condition: service_healthy}

  depot-db:
    <<: *postgres
    networks: [depot]
    volumes:
      - depot:/var/lib/postgresql/data
      - ./deploy/compose/roles.sql:/docker-entrypoint-initdb.d/roles.sql:ro

  depot:
    <<: *node
    command: run --node depot --db postgres://rowcast@depot-db/store --peer hq
    networks: [cluster, depot]
    depends_on:
      depot-db: {condition: service_healthy}
      hq: {condition: service_healthy}

  shop:
    <<: *node
    command: run --node shop --db /data/store.db --peer hq
    networks: [cluster]
    volumes: ["shop:/data"]
    depends_on:
      hq: {condition: service_healthy}

  kiosk:
    <<: *node
    command: run --node kiosk --db /data/store.db --peer hq
    networks: [cluster]
    volumes: ["kiosk:/data"]
    depends_on:
      hq: {condition: service_healthy}

  # The writers are the application: plain SQL, and no word of rowcast.
  hq-writer:
    image: ${POSTGRES_IMAGE:-postgres:17}
    entrypoint: sh /writer.sh hq psql --quiet --host hq-db --username writer --dbname store --command
    user: postgres
    stop_signal: SIGTERM
    environment:
      PGPASSWORD: ${WRITER_PASSWORD:-rowcast-example-writer}
    networks: [hq]
    volumes: ["./deploy/compose/writer.sh:/writer.sh:ro"]
    depends_on:
      hq-db: {condition: service_healthy}

  kiosk-writer:
    image: ${ROWCAST_IMAGE:-rowcast:local} # for its sqlite3, and its user, who owns the file
    entrypoint: sh /writer.sh kiosk sqlite3 -cmd ".timeout 5000" /data/store.db
    network_mode: none
    volumes: ["kiosk:/data", "./deploy/compose/writer.sh:/writer.sh:ro"]
    depends_on:
      kiosk: {condition: service_healthy}

networks: {cluster: {}, hq: {}, depot: {}}

volumes: {hq: {}, depot: {}, shop: {}, kiosk: {}}
