mod files;
mod numbers;

use super::*;

fn tensor<T: bytemuck::Pod>(dtype: DType, values: &[T]) -> Tensor {
    Tensor::new(dtype, vec![values.len()], bytemuck::cast_slice(values).to_vec()).unwrap()
}

fn single(tensor: Tensor) -> Tensors {
    [("x".to_owned(), tensor)].into()
}
