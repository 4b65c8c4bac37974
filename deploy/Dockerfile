# From the repository's root: docker build -f deploy/Dockerfile -t keyrelay .
FROM golang:1.26 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG VERSION=dev
RUN CGO_ENABLED=0 go build -trimpath -tags nomsgpack -ldflags "-s -w -X github.com/keyrelay/keyrelay/internal/version.stamp=${VERSION}" -o /keyrelay ./cmd/keyrelay \
    && mkdir /data

FROM gcr.io/distroless/static-debian12:nonroot
COPY --from=build /keyrelay /usr/local/bin/keyrelay
COPY --from=build --chown=65532:65532 /data /var/lib/keyrelay
ENV XDG_STATE_HOME=/var/lib
USER 65532:65532
EXPOSE 8750
ENTRYPOINT ["/usr/local/bin/keyrelay"]
CMD ["serve", "--config", "/etc/keyrelay/keyrelay.yaml"]
