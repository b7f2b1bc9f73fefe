# Put POSTGRES_PASSWORD, and any variable of docs/configuration.md, in a file named .env beside this one.
name: costtracker

x-costtracker: &costtracker
  build: .
  init: true
  restart: unless-stopped
  env_file:
    - path: .env
      required: false
  environment:
    DATABASE_URL: postgres://costtracker@db/costtracker
    PGPASSWORD: ${POSTGRES_PASSWORD:?Put POSTGRES_PASSWORD=a-long-password in a file named .env}
  volumes:
    - data:/data
  depends_on:
    db:
      condition: service_healthy

services:
  web:
    <<: *costtracker
    command: [serve, --host, 0.0.0.0, --no-worker]
    ports:
      - 127.0.0.1:8000:8000
    healthcheck:
      test: [CMD, python, -c, "import urllib.request; urllib.request.urlopen('http://127.0.0.1:8000/healthz', timeout=5)"]
      start_period: 5m

  worker:
    <<: *costtracker
    command: [qcluster]

  db:
    image: postgres:18
    user: postgres
    restart: unless-stopped
    shm_size: 256mb
    environment:
      POSTGRES_USER: costtracker
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD}
    volumes:
      - postgres:/var/lib/postgresql
    healthcheck:
      test: [CMD, pg_isready, --host=127.0.0.1, --username=costtracker]
      interval: 5s
      start_period: 1m

volumes:
  data:
  postgres:
