FROM docker.io/library/rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN scripts/build-static /out

FROM scratch
COPY --from=build /out/memring /usr/local/bin/memring
ENV PATH=/usr/local/bin
USER 65532:65532
ENTRYPOINT ["memring"]
CMD ["--help"]
