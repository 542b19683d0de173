//! What a user should know about a round's numbers. It names tensors, and never a measured step.

use super::encoding::Encoding;
use super::privacy::calibration::Calibration;
use super::tensor::Layout;
use crate::text::{list, printable};

/// Above this share of the total weight, a mean shows that client's input.
const DOMINANT: f64 = 0.95;
/// Below this share, an update of any usual size changes no float32 of the mean.
const NEGLIGIBLE: f64 = 1e-5;

/// What to tell one of `contributors` clients that has this `share` of their total weight.
pub fn of_weight(share: f64, contributors: usize, layout: &Layout) -> Option<String> {
    let floats = layout.values().filter(|form| form.dtype.is_float());
    let rounding = floats.map(|form| form.dtype.spacing().epsilon / 2.0).fold(0.0, f64::max);
    let remedy = "check that all clients count their weights in one unit, and declare a max_weight";
    if share > DOMINANT {
        Some(format!(
            "this client has over 95% of the total weight, so the result shows its input to the \
             other clients; {remedy}"
        ))
    } else if share > 0.0 && share < NEGLIGIBLE.max(rounding / contributors as f64) {
        Some(format!(
            "the total weight is so large that this client's part of the mean is lost in rounding, \
             and the result may be one client's input; {remedy}"
        ))
    } else {
        None
    }
}

/// `wiped_out` are the tensors whose values are not all zero, but all round to it.
pub(super) fn of_input(encoding: &Encoding, wiped_out: &[String]) -> Vec<String> {
    let remedy = match encoding.scale {
        None => "scale them up at every client",
        Some(_) if encoding.numbers.protocol.has_limbs() => {
            "declare a smaller bound (and max_weight), or leave out bound and clip"
        }
        Some(_) => {
            "declare a smaller bound (and max_weight), or move the federation to format 2, \
             which needs neither"
        }
    };
    let zeros = about(wiped_out, |tensors| {
        format!("this client's values in {tensors} all round to zero at the round's step; {remedy}")
    });
    let traffic = encoding.is_mostly_short.then(|| {
        format!(
            "most floats are in tensors of fewer than 1024 values, which take {} symbols a value \
             and not one; join them into longer tensors{}",
            encoding.float_window().limbs(),
            if encoding.numbers.is_paired { "" } else { ", or declare a bound" }
        )
    });
    let integers = encoding.is_mostly_weighted_integers.then(|| {
        "most of the traffic is for integer or bool tensors, whose exact weighted mean takes many \
         symbols a value; send them as floats, or name them in exclude"
            .to_owned()
    });
    zeros.into_iter().chain(traffic).chain(integers).collect()
}

/// `movable` are integer tensors that may be off by a whole number, and `coarse` those with a run
/// whose step was set by far larger values than the result has.
pub(super) fn of_result(movable: &[String], coarse: &[String]) -> Vec<String> {
    let moved = about(movable, |tensors| {
        format!(
            "the round's step can move the integers in {tensors} by one or more; declare a smaller \
             bound and max_weight, or move the federation to format 2, which keeps them exact"
        )
    });
    let blunt = about(coarse, |tensors| {
        format!(
            "the steps of {tensors} were far coarser than the result needed; see max_error. \
             A client with much larger values dropped out, or large values cancelled. \
             A bound keeps any one client from setting the steps"
        )
    });
    moved.into_iter().chain(blunt).collect()
}

/// `blurred` are the tensors whose rounding is over 1% of their root mean square.
pub(super) fn of_sixteen_bits(blurred: &[String]) -> Option<String> {
    about(blurred, |tensors| {
        format!(
            "with bits=16, the rounding of {tensors} is over 1% of what was added up there; if that \
             matters, have every client leave bits out"
        )
    })
}

/// Near the field's limit the step is coarse, and the noise must cover the rounding to it too.
pub(super) fn of_noise(calibration: &Calibration) -> Option<String> {
    let remedy = match calibration.would_m61_do {
        true => "use field m61 at every client",
        false => "lower dp_noise, or send fewer values",
    };
    calibration.has_excess_noise().then(|| {
        format!(
            "the noise is {:.2} times what dp_clip and dp_noise call for, and gives no more privacy \
             for that, because the field leaves room only for a coarse step; {remedy}",
            calibration.excess
        )
    })
}

fn about(tensors: &[String], sentence: impl FnOnce(&str) -> String) -> Option<String> {
    let names: Vec<_> = tensors.iter().map(|name| format!("{:?}", printable(name, 80))).collect();
    (!names.is_empty()).then(|| sentence(&list(&names)))
}
