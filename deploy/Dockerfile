# From the repository's root:
#   docker build -f deploy/Dockerfile -t pinion:0.1.0 .
#   docker run -d --name pinion -p 127.0.0.1:7420:7420 -v pinion:/var/lib/pinion pinion:0.1.0
#   docker exec pinion cat /var/lib/pinion/data/admin.key

FROM rust:1-bookworm AS build
WORKDIR /src
COPY . .
RUN cargo build --locked --release

FROM debian:bookworm-slim
# kubernetes.yaml's start script needs curl.
RUN apt-get update \
 && apt-get install -y --no-install-recommends ca-certificates curl \
 && rm -rf /var/lib/apt/lists/* \
 && groupadd --gid 10001 pinion \
 && useradd --uid 10001 --gid pinion --home-dir /var/lib/pinion --shell /usr/sbin/nologin pinion \
 && install -d -o pinion -g pinion -m 700 /var/lib/pinion
COPY --from=build /src/target/release/pinion /usr/local/bin/pinion
USER 10001:10001
ENV PINION_DATA=/var/lib/pinion/data PINION_LISTEN=0.0.0.0:7420
VOLUME /var/lib/pinion
EXPOSE 7420 7520
ENTRYPOINT ["pinion"]
CMD ["serve"]
