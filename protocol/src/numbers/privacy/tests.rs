use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::budget::Budget;
use super::calibration::Privacy;
use super::noise::{Noise, TABLE, tails};
use crate::crypto::seed::Seed;
use crate::numbers::scale::step;
use crate::params::field::Field;

const UNIT: Privacy = Privacy { clip: 1.0, noise: 1.0 };

#[test]
fn ten_clients_with_eleven_million_values_get_the_published_step_and_width() {
    let found = UNIT.calibrate(None, 11_000_000, (10, 10), None).unwrap();
    assert_eq!((found.exponent, found.sigma, found.field), (-24, 5_593_520, Field::M31));
    assert_eq!((found.sensitivity, found.rho()), ((1 << 24) + 3317, 0.5));
}

#[test]
fn the_clients_that_are_sure_to_add_noise_add_enough_and_the_sum_cannot_wrap() {
    for (cohort, min_clients, declared, sure) in
        [(3, 3, None, 2), (3, 3, Some(0), 2), (50, 45, Some(5), 40), (1000, 600, Some(100), 500)]
    {
        for (clip, noise, field) in
            [(1e-30, 0.1, Field::M31), (0.3, 7.0, Field::M31), (1e30, 1e-6, Field::M61)]
        {
            let privacy = Privacy { clip, noise };
            let found =
                privacy.calibrate(Some(field), 12_345, (cohort, min_clients), declared).unwrap();
            let (sigma, needed) = (found.sigma as f64, noise * found.sensitivity as f64);
            assert!(sigma * f64::sqrt(sure as f64) >= needed);
            assert!(
                (sigma - 16.0) * f64::sqrt(sure as f64) < needed && found.sigma.is_multiple_of(16)
            );
            let widest = clip / step(found.exponent) + 14.0 * sigma;
            let room = (field.half() / cohort as u64) as f64;
            assert!(widest <= room && found.limit as f64 == room && sigma <= step(30));
            assert!(2.0 * widest > room || 2.0 * sigma > step(30), "a finer step fits");
        }
    }
}

#[test]
fn a_setting_that_would_give_less_than_it_claims_is_refused() {
    let refusal = |noise, values, counts, declared| {
        let privacy = Privacy { noise, ..UNIT };
        privacy.calibrate(None, values, counts, declared).unwrap_err().to_string()
    };
    for (found, words) in [
        (refusal(1.0, 9, (2, 2), None), "use a cohort of 3 or more"),
        (refusal(1.0, 9, (2, 2), Some(0)), "use a cohort of 3 or more"),
        (refusal(1.0, 9, (9, 5), None), "use a min_clients of 6 or more"),
        (refusal(1.0, 9, (9, 6), Some(3)), "use a min_clients of 7 or more"),
        (refusal(1e-6, 9, (9, 9), None), "raise dp_noise, or use field m61"),
        (refusal(1e-20, 9, (9, 9), None), "privacy claimed; raise dp_noise"),
        (refusal(1e5, 1 << 20, (9, 9), None), "send fewer values, or use field m61"),
        (refusal(1e30, 9, (9, 9), None), "lower dp_noise or send fewer values"),
    ] {
        assert!(found.ends_with(words), "{found}");
    }
    for bad in [0.0, -1.0, f64::NAN, f64::INFINITY] {
        assert!(
            Privacy::new(Some(bad), Some(1.0)).is_err()
                && Privacy::new(Some(1.0), Some(bad)).is_err()
        );
    }
}

#[test]
fn a_budget_has_the_published_values_and_its_inverse_never_overspends() {
    for (noise, rounds, delta, epsilon) in
        [(1.0, 1, 1e-5, "4.728387"), (5.0, 100, 1e-5, "10.724824"), (50.0, 1000, 1e-6, "3.131056")]
    {
        let budget = Budget::of_noise(noise, rounds, delta).unwrap();
        assert_eq!(format!("{:.6}", budget.epsilon), epsilon);
        assert_eq!(Budget::of_epsilon(budget.epsilon, rounds, delta).unwrap(), budget);
    }
    for epsilon in [1e-9, 0.01, 1.0, 8.0, 1e9] {
        for (rounds, delta) in [(1, 1e-20), (77, 1e-5), (u64::MAX, 1e-20), (1, 0.999)] {
            let found = Budget::of_epsilon(epsilon, rounds, delta).unwrap();
            let less = Budget::of_noise(found.noise * (1.0 - 1.1e-5), rounds, delta).unwrap();
            assert!(found.epsilon <= epsilon && less.epsilon > epsilon, "{found:?}");
        }
    }
}

fn weight(z: f64, sigma: f64) -> f64 {
    (-z * z / (2.0 * sigma * sigma)).exp()
}

#[test]
fn the_table_is_the_half_gaussian_to_its_last_entry() {
    let beyond = |x: usize| (x..400).rev().map(|x| weight(x as f64, 16.0)).sum::<f64>();
    let tails = tails();
    for (x, &tail) in tails.iter().chain([&0]).enumerate() {
        let exact = beyond(x + 1) / beyond(0) * step(128);
        assert!((tail as f64 - exact).abs() <= 0.5 + 1e-13 * exact, "entry {x}");
    }
    assert!((13 * 16..14 * 16).contains(&tails.len()));
}

/// How many standard deviations Pearson's statistic lies above its mean. Bins that expect few are
/// counted as one.
fn misfit(counts: &[u64], weights: &[f64]) -> f64 {
    let scale = counts.iter().sum::<u64>() as f64 / weights.iter().sum::<f64>();
    let bins = counts.iter().zip(weights).map(|(&count, weight)| (count as f64, weight * scale));
    let (mut bins, rare): (Vec<_>, Vec<_>) = bins.partition(|&(_, expected)| expected >= 20.0);
    bins.extend(rare.into_iter().reduce(|a, b| (a.0 + b.0, a.1 + b.1)));
    let statistic: f64 = bins.iter().map(|(seen, due)| (seen - due).powi(2) / due.max(1.0)).sum();
    (statistic - bins.len() as f64) / (2.0 * bins.len() as f64).sqrt()
}

fn draws(sigma: u64, block: usize, count: usize) -> Vec<i64> {
    let (noise, mut values) = (Noise::new(&Seed::from([sigma as u8; 32]), sigma), vec![0; count]);
    values.chunks_mut(block).enumerate().for_each(|(n, values)| noise.add_to(n * block, values));
    values
}

/// Short blocks often run out of keystream, and must go on with fresh words.
#[test]
fn every_integer_comes_as_often_as_in_the_exact_distribution() {
    for (sigma, block) in [(16, 2046), (48, 3), (1024, 2047)] {
        let reach = 14 * sigma as i64;
        let mut counts = vec![0; 2 * reach as usize];
        draws(sigma, block, 1 << 21).into_iter().for_each(|z| counts[(z + reach) as usize] += 1);
        let exact = |sigma| (-reach..reach).map(|z| weight(z as f64, sigma)).collect::<Vec<_>>();
        assert!(misfit(&counts, &exact(sigma as f64)) < 4.0, "σ = {sigma}");
        assert!(misfit(&counts, &exact(sigma as f64 * 1.02)) > 4.0);
    }
}

#[test]
fn wide_noise_has_the_right_shape_and_even_low_digits() {
    for sigma in [5_593_520, 3 << 28, 1 << 30] {
        let (width, mut shape, mut low) = (sigma as i64 / 16 / 2, [0; 1024], [0; 96]);
        for z in draws(sigma, 2046, 1 << 21) {
            shape[(z.div_euclid(width) + 512) as usize] += 1;
            low[z.rem_euclid(96) as usize] += 1;
        }
        let exact = (-512..512).map(|bin| weight((bin as f64 + 0.5) * width as f64, sigma as f64));
        assert!(misfit(&shape, &exact.collect::<Vec<_>>()) < 4.0 && misfit(&low, &[1.0; 96]) < 4.0);
    }
}

/// No run of the sampler would get there, so the draw for x is made to start with zeros. Out here
/// up to half of the tries are rejected, which also puts that step to the test.
#[test]
fn the_far_tails_follow_the_exact_distribution_too() {
    let (rng, tails) = (&mut StdRng::seed_from_u64(0), tails());
    for (stretch, zeros) in [(64, 14), (64, 40), (64, 75), (64, 105), (1 << 26, 60), (1 << 26, 105)]
    {
        // Every x past this one has all its draws among those made.
        let first = tails.partition_point(|&tail| tail > u128::MAX >> zeros) as i64 + 1;
        let (width, mut counts) = (stretch as i64 / 64, vec![0; 64 * 160]);
        for _ in 0..400_000 {
            let rest =
                (u128::from(rng.next_u64()) << 64 | u128::from(rng.next_u64())) >> (zeros - 13);
            let (word, mut words) =
                (rng.next_u64() >> 13, [(rest >> 64) as u64, rest as u64].into_iter());
            let z = TABLE
                .attempt(stretch, word, &mut || words.next().unwrap_or_else(|| rng.next_u64()));
            if let Some(bin) = z.map(|z| z.abs() / width - 64 * first).filter(|&bin| bin >= 0) {
                counts[bin as usize] += 1;
            }
        }
        let middle = |bin: i64| ((64 * first + bin) * width) as f64 + (width - 1) as f64 / 2.0;
        let exact: Vec<_> =
            (0..64 * 160).map(|bin| weight(middle(bin), 16.0 * stretch as f64)).collect();
        assert!(counts.iter().sum::<u64>() > 100_000 && misfit(&counts, &exact) < 4.0, "{zeros}");
        let unrejected: Vec<_> = (0..exact.len()).map(|bin| exact[bin / 64 * 64]).collect();
        assert!(misfit(&counts, &unrejected) > 4.0);
    }
}
