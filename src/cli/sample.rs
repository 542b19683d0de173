//! Made-up inputs, cut links and a plain reference, for `demo` and `bench`.

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::Failure;
use crate::{Outcome, Scheme, Tensor, Tensors};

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

/// The plain float64 sum of `inputs`, divided by `divisor`, tensor by tensor.
pub fn plain_result(inputs: &[Tensors], divisor: usize) -> Vec<Vec<f64>> {
    let total = |name: &String| {
        let values = inputs.iter().filter_map(|input| input.get(name)).map(Tensor::to_f64);
        let sum = values.reduce(|sum, next| sum.iter().zip(next).map(|(a, b)| a + b).collect());
        sum.into_iter().flatten().map(|sum| sum / divisor as f64).collect()
    };
    inputs.iter().take(1).flat_map(Tensors::keys).map(total).collect()
}

/// The largest difference from `plain`, if it is within the outcome's own bound.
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
    if difference <= bound {
        Ok(difference)
    } else {
        Err(Failure::WrongResult { difference, bound })
    }
}
