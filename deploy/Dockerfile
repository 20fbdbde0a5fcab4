# From the top of the checkout: docker build --file deploy/Dockerfile --tag rowcast .
ARG BASE_IMAGE=debian:bookworm-slim
ARG GO_IMAGE=golang:1.26-bookworm

# curl is for health checks, and sqlite3 for backups.
FROM ${BASE_IMAGE} AS runtime
RUN apt-get update \
 && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends ca-certificates curl sqlite3 \
 && rm -rf /var/lib/apt/lists/* \
 && useradd --uid 10001 --user-group --home-dir /data --shell /usr/sbin/nologin rowcast \
 && install -d -o rowcast -g rowcast /data
# By number, so that Kubernetes can tell that it is not root.
USER 10001:10001
WORKDIR /data
EXPOSE 2334/tcp 2334/udp 2335/tcp
ENTRYPOINT ["rowcast"]
CMD ["run"]

FROM ${GO_IMAGE} AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG VERSION=devel
RUN deploy/package/static.sh "$VERSION" /rowcast

FROM runtime
COPY --from=build /rowcast /usr/local/bin/rowcast
