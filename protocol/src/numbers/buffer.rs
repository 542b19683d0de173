//! The output buffer of one tensor, which moves to a wider dtype when a value does not fit.

use veilsum_kernels::elements;
use veilsum_kernels::fixed_point::{all_within, narrow};

use super::dtype::DType;
use super::tensor::{Form, Tensor};

const CHUNK: usize = 2048;

pub(super) struct OutputBuffer {
    form: Form,
    missing: usize,
    data: Vec<u8>,
    /// The most that storing a value in the tensor's dtype changed it.
    pub rounding: f64,
}

/// No integer dtype holds a value.
pub(super) struct TooLarge;

impl OutputBuffer {
    pub fn new(form: Form, values: usize) -> Self {
        Self { form, missing: values, data: Vec::new(), rounding: 0.0 }
    }

    pub fn dtype(&self) -> DType {
        self.form.dtype
    }

    pub fn missing(&self) -> usize {
        self.missing
    }

    /// Makes room for the values that are missing, or for `most` bytes in all if that is less.
    pub fn reserve(&mut self, most: usize) {
        let missing = self.missing * self.form.dtype.size();
        self.data.reserve_exact(missing.min(most.saturating_sub(self.data.len())));
    }

    /// The tensor's form so far, and the elements that have not been cleared.
    pub fn held(&self) -> (&Form, &[u8]) {
        (&self.form, &self.data)
    }

    /// Forgets the elements so far. The memory is kept only if more are to come.
    pub fn clear(&mut self) {
        self.data.clear();
        if self.missing == 0 {
            self.data = Vec::new();
        }
    }

    pub fn finish(self) -> Tensor {
        Tensor { form: self.form, data: self.data.into() }
    }

    /// `rounding` is how far the integers are from the quotients that they stand for.
    pub fn push_integers(&mut self, values: &[i64], rounding: f64) {
        let fits = |dtype: DType| {
            let (least, most) = dtype.integer_range().into_inner();
            all_within(values, least, most)
        };
        while !fits(self.form.dtype) && self.widen() {}
        self.store_integers(values, rounding);
    }

    pub fn push_i128(&mut self, values: &[i128], rounding: f64) -> Result<(), TooLarge> {
        let (least, most, values) = narrow(values);
        let fits = |dtype: DType| {
            let (floor, ceiling) = dtype.integer_range().into_inner();
            let ceiling = if dtype == DType::U64 { u64::MAX } else { ceiling as u64 };
            i128::from(floor) <= least && most <= i128::from(ceiling)
        };
        while !fits(self.form.dtype) {
            if self.form.dtype == DType::U64 || !self.widen() {
                return Err(TooLarge);
            }
        }
        self.store_integers(&values, rounding);
        Ok(())
    }

    pub fn push_floats(&mut self, values: &[f64]) {
        let start = self.data.len();
        self.data.resize(start + values.len() * self.form.dtype.size(), 0);
        let rounding =
            elements::from_floats(self.form.dtype.element(), values, &mut self.data[start..]);
        if rounding.is_infinite() && self.form.dtype.wider().is_some() {
            self.data.truncate(start);
            self.widen();
            return self.push_floats(values);
        }
        self.rounding = self.rounding.max(rounding);
        self.missing -= values.len();
    }

    fn store_integers(&mut self, values: &[i64], rounding: f64) {
        self.rounding = self.rounding.max(rounding);
        elements::push_integers(self.form.dtype.element(), values, &mut self.data);
        self.missing -= values.len();
    }

    /// Moves what is stored so far to the next wider dtype, if there is one.
    fn widen(&mut self) -> bool {
        let narrow = self.form.dtype;
        let Some(wide) = narrow.wider() else { return false };
        (self.form.dtype, self.data) = (wide, widened(&self.data, narrow, wide));
        true
    }
}

/// The raw elements of `narrow` in `bytes`, as those of a dtype that it has been widened to.
pub fn widened(bytes: &[u8], narrow: DType, wide: DType) -> Vec<u8> {
    let mut data = Vec::with_capacity(bytes.len() / narrow.size() * wide.size());
    for bytes in bytes.chunks(CHUNK * narrow.size()) {
        let values = &mut [0_i64; CHUNK][..bytes.len() / narrow.size()];
        if narrow.is_float() {
            let (values, start) = (bytemuck::cast_slice_mut(values), data.len());
            elements::to_floats(narrow.element(), bytes, values);
            data.resize(start + values.len() * wide.size(), 0);
            elements::from_floats(wide.element(), values, &mut data[start..]);
        } else {
            elements::to_integers(narrow.element(), bytes, values);
            elements::push_integers(wide.element(), values, &mut data);
        }
    }
    data
}
