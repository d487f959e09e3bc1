ARG BUILDER=golang:1.26

FROM --platform=$BUILDPLATFORM $BUILDER AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG TARGETOS TARGETARCH
ARG VERSION
RUN CGO_ENABLED=0 GOOS=$TARGETOS GOARCH=$TARGETARCH \
    go build -trimpath -buildvcs=false -ldflags "-s -w -X main.version=$VERSION" -o /methodgate ./cmd/methodgate
# This makes an empty folder.
WORKDIR /state

FROM scratch
ARG VERSION=dev
ARG REVISION=unknown
LABEL org.opencontainers.image.title="methodgate" \
      org.opencontainers.image.description="Authorizes every request to an OpenClaw gateway" \
      org.opencontainers.image.licenses="MIT" \
      org.opencontainers.image.version="$VERSION" \
      org.opencontainers.image.revision="$REVISION"
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /src/LICENSE /methodgate /
COPY --from=build --chown=65532:65532 /state /var/lib/methodgate
USER 65532:65532
ENV METHODGATE_LISTEN=:18788 METHODGATE_ADMIN_LISTEN=:9788 METHODGATE_STATE_DIR=/var/lib/methodgate
EXPOSE 18788 9788
HEALTHCHECK --interval=10s --timeout=5s --start-period=60s CMD ["/methodgate", "healthcheck"]
ENTRYPOINT ["/methodgate"]
