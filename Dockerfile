# The two bases must have the same C library, or the runtime's must be the newer.
ARG BUILD_IMAGE=rust:1.95-bookworm
ARG RUNTIME_IMAGE=debian:bookworm-slim

FROM ${BUILD_IMAGE} AS build
WORKDIR /source
COPY . .
ARG PROFILE=release
RUN cargo install --locked --path . --profile "${PROFILE}" --root /built \
    && mkdir -p /built/data /built/certs \
    && cp /etc/ssl/certs/ca-certificates.crt /built/certs/

FROM ${RUNTIME_IMAGE}
COPY --from=build /built/bin/veilsum /usr/local/bin/veilsum
# The public roots, for clients and for PostgreSQL over TLS.
COPY --from=build /built/certs /etc/ssl/certs
COPY --from=build --chown=10001:10001 /built/data /data
USER 10001:10001
WORKDIR /data
VOLUME /data
ENV VEILSUM_FEDERATION=/etc/veilsum/federation.toml \
    VEILSUM_DATABASE=sqlite:///data/veilsum.db \
    VEILSUM_STATE_DIR=/data/state \
    VEILSUM_HISTORY_DIR=/data/history \
    VEILSUM_LISTEN=[::]:8080
EXPOSE 8080
HEALTHCHECK --interval=5s --timeout=5s --start-period=20s CMD ["veilsum", "probe"]
ENTRYPOINT ["veilsum"]
CMD ["serve"]
