"""xarray's DataArray, which is matched by the names of its dimensions and by its coordinates."""

import hashlib
from functools import cached_property
from typing import Any

import numpy as np

from . import _arrays, _labels, _subclasses
from ._arrays import Flat, WholeNumbers
from ._errors import refusal
from ._leaves import Leaf
from ._tables import order_by_label


class LabelledArray(Leaf):
    """It is sent with its dimensions sorted by name, and each of them sorted by its labels."""

    def is_compared_by_default(self) -> bool:
        return self.value.dtype.kind == "M" or _labels.is_array_of_labels(self.value.data)

    def tensor_name(self) -> str:
        return f"{super().tensor_name()} (row labels {self._digest})"

    def numbers(self) -> Any:
        # `values` would drop the units of an array that has them.
        data = self._sorted.compute().data
        _subclasses.check(self.name, data)
        if isinstance(data, np.ndarray) and data.dtype.kind in "fc" and np.isnan(data).any():
            raise refusal(
                self.name,
                "has NaN or missing values",
                'have every client sum `{"total": array.fillna(0), "count": '
                'array.notnull().astype("int64")}` and divide the two',
            )
        return data

    def label(self) -> Any:
        if not self.value.coords and self.value.ndim < 2:
            return self.value.values
        return {"axes": self._digest, "cells": self._sorted.values}

    def rebuild(self, flat: Flat, whole: WholeNumbers) -> Any:
        array = _arrays.to_numpy(flat, self.value.dtype, _arrays.is_complex(self.value))
        array = array.transpose([self._sorted.dims.index(dim) for dim in self.value.dims])
        for dim, order in self._orders.items():
            array = array.take(np.argsort(order), self.value.dims.index(dim))
        return self.value.copy(data=array)

    @cached_property
    def _orders(self) -> dict[Any, list[int]]:
        indexes = self.value.indexes
        labels = {dim: indexes[dim].tolist() for dim in self.value.dims if dim in indexes}
        return {dim: order_by_label(labels[dim]) for dim in labels if labels[dim]}

    @cached_property
    def _sorted(self) -> Any:
        return self.value.isel(self._orders).transpose(*sorted(self.value.dims, key=str))

    @cached_property
    def _digest(self) -> str:
        """Of the dimensions, coordinates and units, which are as public as a table's index."""
        array = self._sorted
        coordinates = {
            name: [each.dims, each.values, each.attrs.get("units")]
            for name, each in array.coords.items()
        }
        text = _labels.to_json(self.name, [array.dims, coordinates, array.attrs.get("units")])
        return hashlib.sha256(text.encode()).digest()[:16].hex()
