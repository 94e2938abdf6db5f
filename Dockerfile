# `make image` builds the same image as a tarball, with no container engine.
FROM rust:1.95 AS build
WORKDIR /source
COPY . .
RUN cargo rustc --locked --release --bin fibula -- -C target-feature=+crt-static

FROM scratch
COPY --from=build /source/target/release/fibula /usr/local/bin/fibula
USER 65532:65532
ENV PATH=/usr/local/bin
ENTRYPOINT ["fibula"]
