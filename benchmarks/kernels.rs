//! The inner loops, each on one cache-sized block. Throughput is in symbols.

#![allow(missing_docs)]

use std::hint::black_box;

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use veilsum::Scheme;
use veilsum_protocol::coding::lagrange;
use veilsum_protocol::crypto::prg::{Prg, Scratch, Sign};
use veilsum_protocol::crypto::seed::Seed;
use veilsum_protocol::numbers::privacy::noise::Noise;
use veilsum_protocol::params::field::Word;
use veilsum_protocol::params::kernels;

const BLOCK: usize = 2048;

fn field<W: Word>(criterion: &mut Criterion, name: &str) {
    let prg = Prg::new(&Seed::from([7; 32]));
    let (mut sum, other) = (prg.symbols::<W>(0, BLOCK), prg.symbols::<W>(1, BLOCK));
    let bytes: &[u8] = bytemuck::cast_slice(&other);
    let mut group = criterion.benchmark_group(name);
    group.throughput(Throughput::Elements(BLOCK as u64));
    group.bench_function("add", |b| b.iter(|| kernels::add(&mut sum, black_box(bytes))));
    group.bench_function("multiply-add", |b| {
        b.iter(|| kernels::add_scaled(&mut sum, black_box(bytes), other[0]))
    });
    group.bench_function("dot", |b| b.iter(|| kernels::dot(&sum, black_box(&other))));
    let mut scratch = Scratch::default();
    group.bench_function("mask", |b| {
        b.iter(|| prg.apply(black_box(2), Sign::Plus, &mut sum, &mut scratch))
    });

    let scheme = Scheme::new(6, 1, 2, 1).expect("the paper's scheme");
    let mut rows = prg.symbols::<W>(3, 4 * BLOCK);
    group.throughput(Throughput::Elements(2 * BLOCK as u64));
    group.bench_function("encode", |b| {
        b.iter(|| lagrange::encode(&scheme, &mut rows, |_, run| _ = black_box(run)))
    });
}

/// At the least width, a usual one and the greatest.
fn noise(criterion: &mut Criterion) {
    let (mut group, mut values, mut start) = (criterion.benchmark_group("noise"), [0; BLOCK], 0);
    group.throughput(Throughput::Elements(BLOCK as u64));
    for sigma in [1 << 10, 5_593_520, 1 << 30] {
        let noise = Noise::new(&Seed::from([7; 32]), sigma);
        group.bench_function(sigma.to_string(), |b| {
            b.iter(|| {
                start += BLOCK;
                noise.add_to(start, black_box(&mut values));
            })
        });
    }
}

fn both(criterion: &mut Criterion) {
    field::<u32>(criterion, "m31");
    field::<u64>(criterion, "m61");
}

criterion_group!(benches, both, noise);
criterion_main!(benches);
