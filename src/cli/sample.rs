//! Made-up inputs, cut links and a plain reference, for `demo` and `bench`.

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::Failure;
use crate::{Outcome, Scheme, Tensor, Tensors};

/// The noise that is allowed for, in standard deviations. It goes further in one value of 10^23.
const WIDEST_NOISE: f64 = 10.0;

/// `length` float32 values in (−1, 1), the same for the same client.
pub fn input(client: usize, length: usize) -> Tensors {
    let mut rng = StdRng::seed_from_u64(client as u64);
    let values: Vec<f32> = (0..length).map(|_| rng.random_range(-1.0..1.0)).collect();
    let tensor = Tensor::from_f32(vec![length], &values).expect("the shape is the length");
    [("weights".to_owned(), tensor)].into()
}

/// As many dead links as the scheme allows, different for neighbouring clients.
pub fn dead_links(scheme: &Scheme, client: usize) -> Vec<usize> {
    (0..scheme.stragglers()).map(|link| (client + link) % scheme.active_servers()).collect()
}

/// The plain float64 sum of `inputs`, divided by `divisor`, tensor by tensor. Each input is first
/// scaled down to the L2 norm `clip`.
pub fn plain_result(inputs: &[Tensors], divisor: usize, clip: Option<f64>) -> Vec<Vec<f64>> {
    let zeros = |tensor: &Tensor| vec![0.0; tensor.shape().iter().product()];
    let mut sums: Vec<_> = inputs.iter().take(1).flat_map(Tensors::values).map(zeros).collect();
    for input in inputs {
        let values = || input.values().flat_map(Tensor::to_f64);
        let factor = clip.map_or(1.0, |clip| (clip / values().fold(0.0, f64::hypot)).min(1.0));
        sums.iter_mut().flatten().zip(values()).for_each(|(sum, value)| *sum += factor * value);
    }
    sums.iter_mut().flatten().for_each(|sum| *sum /= divisor as f64);
    sums
}

/// `start` and the plain mean of the updates, each first scaled down to the L2 norm `clip`.
pub fn plain_mean_since(inputs: &[Tensors], start: &Tensors, clip: f64) -> Vec<Vec<f64>> {
    let origin = |(name, tensor): (&String, &Tensor)| {
        let held = start.get(name).filter(|_| tensor.dtype().is_float());
        held.map_or_else(|| vec![0.0; tensor.shape().iter().product()], Tensor::to_f64)
    };
    let origins: Vec<_> = inputs.iter().take(1).flatten().map(origin).collect();
    let mut means = origins.clone();
    for input in inputs {
        let values = || input.values().flat_map(Tensor::to_f64);
        let update =
            || values().zip(origins.iter().flatten()).map(|(value, origin)| value - origin);
        let factor = (clip / update().fold(0.0, f64::hypot)).min(1.0) / inputs.len() as f64;
        means.iter_mut().flatten().zip(update()).for_each(|(mean, step)| *mean += factor * step);
    }
    means
}

/// The root mean square of the differences from `plain`.
pub fn noise_in(outcome: &Outcome, plain: &[Vec<f64>]) -> f64 {
    let values = outcome.value.values().flat_map(Tensor::to_f64);
    let differences = values.zip(plain.iter().flatten()).map(|(secure, plain)| secure - plain);
    let count: usize = plain.iter().map(Vec::len).sum();
    differences.fold(0.0, f64::hypot) / (count.max(1) as f64).sqrt()
}

/// The largest difference from `plain`, if it is within the outcome's own bound and noise.
pub fn compare(outcome: &Outcome, plain: &[Vec<f64>]) -> Result<f64, Failure> {
    let (mut difference, mut magnitude) = (0.0_f64, 0.0_f64);
    for ((name, tensor), plain) in outcome.value.iter().zip(plain) {
        if !outcome.rounded.contains(name) {
            for (secure, plain) in tensor.to_f64().iter().zip(plain) {
                (difference, magnitude) =
                    (difference.max((secure - plain).abs()), magnitude.max(plain.abs()));
            }
        }
    }
    // The reference has rounding of its own.
    let bound = outcome.max_error + magnitude * outcome.contributors.len() as f64 * f64::EPSILON;
    let bound = bound + WIDEST_NOISE * outcome.noise_std.unwrap_or(0.0);
    if difference <= bound {
        Ok(difference)
    } else {
        Err(Failure::WrongResult { difference, bound })
    }
}
