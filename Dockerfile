ARG RUST_IMAGE=rust:1-bookworm
ARG RUNTIME_IMAGE=debian:bookworm-slim

# Everything but the binary. It comes first so that `--target runtime` compiles nothing.
FROM ${RUNTIME_IMAGE} AS runtime
RUN groupadd --gid 10001 thumbring \
    && useradd --uid 10001 --gid 10001 --no-create-home --shell /usr/sbin/nologin thumbring \
    && install -d -o thumbring -g thumbring -m 700 /var/lib/thumbring
COPY deploy/compose/is-ready.sh /usr/local/bin/is-ready
USER 10001:10001
WORKDIR /etc/thumbring
ENTRYPOINT ["thumbring"]
CMD ["--help"]

# The manifests around empty crates, so that an edit to the source keeps the built dependencies.
FROM ${RUST_IMAGE} AS outline
WORKDIR /src
COPY Cargo.toml Cargo.lock ./
COPY integration integration
COPY crates crates
RUN find . ! -type d ! -name 'Cargo.*' ! -name lib.rs ! -name main.rs -delete \
    && find . -type d -empty -delete \
    && find . -name '*.rs' -exec truncate --size 0 {} + \
    && echo 'fn main() {}' >crates/cli/src/main.rs

FROM ${RUST_IMAGE} AS build
RUN { command -v cmake && command -v nasm; } \
    || { apt-get update && apt-get install --yes --no-install-recommends cmake nasm; }
ENV CARGO_PROFILE_RELEASE_DEBUG=false
WORKDIR /src
COPY --from=outline /src .
RUN cargo build --release --locked --package thumbring
COPY crates crates
# Cargo goes by modification times, and the real sources are older than the empty ones.
RUN find crates -name '*.rs' -exec touch {} + && cargo build --release --locked --package thumbring

FROM runtime
# For an https origin or a rediss URL.
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /src/target/release/thumbring /usr/local/bin/
