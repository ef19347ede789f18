//! Times the decoder, the ring and the engine without any system call. `make bench-micro` runs it.

use std::hint::black_box;

use criterion::{Criterion, Throughput};
use memring::bench;

const BATCH: usize = 100;

/// One run of `case` handles this many `elements`.
fn time(
    criterion: &mut Criterion,
    group: &str,
    name: &str,
    elements: usize,
    mut case: impl FnMut() -> usize,
) {
    let mut group = criterion.benchmark_group(group);
    group.throughput(Throughput::Elements(elements as u64));
    group.bench_function(name, |bencher| bencher.iter(|| black_box(case())));
}

fn main() {
    let criterion = &mut Criterion::default().configure_from_args();
    let binary_get = [
        &b"\x80\0\0\x0d\0\0\0\0\0\0\0\x0d"[..],
        &[0; 12],
        b"user:00000001",
    ]
    .concat();
    let requests = [
        ("get", b"get user:00000001\r\n".into()),
        (
            "set",
            format!("set user:00000001 0 60 100\r\n{:100}\r\n", "").into_bytes(),
        ),
        ("meta get", b"mg user:00000001 v f t c\r\n".into()),
        ("binary get", binary_get),
    ];
    for (name, request) in requests {
        let mut case = bench::decode(request.repeat(BATCH));
        assert_eq!(case(), BATCH);
        time(criterion, "decoder", name, BATCH, case);
    }
    for members in [3, 100] {
        time(
            criterion,
            "ring",
            &format!("lookup among {members}"),
            10_000,
            bench::look_up(members, 10_000),
        );
        time(
            criterion,
            "ring",
            &format!("build of {members}"),
            1,
            bench::build_ring(members),
        );
    }
    for depth in [1, 16] {
        time(
            criterion,
            "engine",
            &format!("{depth} pipelined gets"),
            depth,
            bench::round_trip(depth),
        );
    }
    criterion.final_summary();
}
