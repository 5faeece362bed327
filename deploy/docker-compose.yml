# Production on one machine. Copy .env.example to .env in this folder, fill it in, and run docker compose up -d.
# Put nginx.conf, or another proxy that ends TLS, in front of port 5985.
services:
  couchgate:
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    restart: unless-stopped
    # Any COUCHGATE_ variable can go in .env.
    env_file: .env
    environment:
      COUCHGATE_COUCHDB_URL: http://couchdb:5984
      COUCHGATE_COUCHDB_USER: admin
      COUCHGATE_COUCHDB_PASSWORD: ${COUCHDB_PASSWORD:?set COUCHDB_PASSWORD in .env}
      COUCHGATE_LOG_FORMAT: json
      COUCHGATE_METRICS_LISTEN: ":9185"
    ports:
      - 127.0.0.1:5985:5985
      - 127.0.0.1:9185:9185
    depends_on:
      couchdb:
        condition: service_healthy
    read_only: true
    volumes:
      # Large bodies wait in temporary files. A tmpfs would keep them in memory.
      - couchgate-tmp:/tmp
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    ulimits: &open-files
      nofile: {soft: 65536, hard: 65536}
    logging: &rotated
      driver: local

  # It publishes no port: only couchgate reaches it.
  couchdb:
    build: couchdb
    restart: unless-stopped
    environment:
      COUCHDB_USER: admin
      COUCHDB_PASSWORD: ${COUCHDB_PASSWORD:?set COUCHDB_PASSWORD in .env}
    volumes:
      - couchdb-data:/opt/couchdb/data
      # CouchDB writes its id, its session secret and its admin's password hash here.
      - couchdb-config:/opt/couchdb/etc/local.d
    healthcheck:
      test: [CMD, couchdb-up]
      interval: 10s
      timeout: 5s
      retries: 12
    ulimits: *open-files
    logging: *rotated

volumes:
  couchgate-tmp:
  couchdb-data:
  couchdb-config:
