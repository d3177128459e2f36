// Checks on NumPy views of tensors. No pointer reaches a kernel without passing one.
#pragma once
#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>

#include <algorithm>
#include <initializer_list>
#include <stdexcept>
#include <string>

#include "kernels.h"

namespace rgnp {
namespace py = pybind11;
using Shape = std::initializer_list<Index>;

inline void require(bool condition, const char* message) {
  if (!condition) throw std::invalid_argument(std::string("native kernel: ") + message);
}

template <class T>
bool holds(py::handle h) {
  return py::isinstance<py::array_t<T>>(h);
}

inline Index extent(py::handle h, int axis) {
  require(py::isinstance<py::array>(h), "expected an array");
  return py::reinterpret_borrow<py::array>(h).shape(axis);
}

inline Index entries(py::handle h) {
  require(py::isinstance<py::array>(h), "expected an array");
  return py::reinterpret_borrow<py::array>(h).size();
}

// A contiguous array of this type and size; with `optional`, None gives null.
template <class T>
T* flat(py::handle h, Index size, bool optional = false) {
  if (optional && h.is_none()) return nullptr;
  require(holds<T>(h), "an array has the wrong dtype");
  const auto a = py::reinterpret_borrow<py::array>(h);
  require(a.flags() & py::array::c_style, "an array is not contiguous");
  require(a.size() == size, "an array has the wrong size");
  return static_cast<T*>(const_cast<void*>(a.data()));
}

// Likewise, of this shape.
template <class T>
T* dense(py::handle h, Shape shape, bool optional = false) {
  if (optional && h.is_none()) return nullptr;
  T* data = flat<T>(h, entries(h));
  const auto a = py::reinterpret_borrow<py::array>(h);
  require(a.ndim() == Index(shape.size()) && std::equal(shape.begin(), shape.end(), a.shape()),
          "an array has the wrong shape");
  return data;
}

// Up to three axes with any strides; with `broadcast`, an axis of size 1 is stretched.
template <class T>
Strided<T> strided(py::handle h, Shape shape, bool optional = false, bool broadcast = false) {
  if (optional && h.is_none()) return {};
  require(holds<std::remove_const_t<T>>(h), "an array has the wrong dtype");
  const auto a = py::reinterpret_borrow<py::array>(h);
  require(a.ndim() == Index(shape.size()), "an array has the wrong number of axes");
  Strided<T> result{static_cast<T*>(const_cast<void*>(a.data())), {}};
  int axis = 0;
  for (Index size : shape) {
    require(a.shape(axis) == size || (broadcast && a.shape(axis) == 1),
            "an array has the wrong shape");
    require(a.strides(axis) % Index(sizeof(T)) == 0, "an array is misaligned");
    result.stride[axis] = a.shape(axis) == 1 ? 0 : a.strides(axis) / Index(sizeof(T));
    ++axis;
  }
  return result;
}
}  // namespace rgnp
