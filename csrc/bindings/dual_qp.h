// Exposes the dual ascents, which change their arguments in place. ops/qp.py describes them.
#pragma once

#include <limits>

#include "bindings/arrays.h"
#include "cpu/math/dual_blocks.h"

namespace ssvm {

template <class Real, int kAxes = 1>
using Dense = nb::ndarray<Real, nb::ndim<kAxes>, nb::c_contig, nb::device::cpu>;
using Vector = Dense<double>;
using Indices = Dense<Index>;

template <class T>
nb::object to_numpy(std::vector<T> values) {
  auto* held = new std::vector<T>(std::move(values));
  const nb::capsule owner(held, [](void* x) noexcept { delete static_cast<std::vector<T>*>(x); });
  return nb::cast(nb::ndarray<nb::numpy, T>(held->data(), {held->size()}, owner));
}

template <class Real>
class Blocks {
 public:
  Blocks(Index width, Indices counts, Vector offsets, Vector alpha, Indices idle, Indices sizes,
         Dense<std::int32_t> columns, Dense<Real> values)
      : width_(checked_width(width)), builder_(width), blocks_(counts.size()) {
    const std::size_t total = sizes.size();
    const std::string damaged = "the saved constraints do not fit the model";
    require(offsets.size() == total && alpha.size() == total && idle.size() == total, damaged);
    std::size_t row = 0, column = 0, value = 0;
    for (std::size_t i = 0; i < blocks_.size(); ++i) {
      require(counts(i) > 0 && row + counts(i) <= total, damaged);
      for (Index j = 0; j < counts(i); ++j, ++row) {
        const Index size = sizes(row), listed = size == width ? 0 : size;
        require(size >= 0 && value + size <= values.size() && column + listed <= columns.size(),
                damaged);
        for (Index k = 0; k < size; ++k) add(listed ? columns(column++) : k, values(value++));
        blocks_[i].append({builder_.finish(), offsets(row), alpha(row), idle(row)}, builder_);
      }
    }
  }

  nb::tuple save() const {
    std::vector<Index> counts, idle, sizes;
    std::vector<double> offsets, alpha;
    std::vector<std::int32_t> columns;
    std::vector<Real> values;
    for (const auto& block : blocks_) {
      counts.push_back(block.constraints().size());
      for (const auto& x : block.constraints()) {
        offsets.push_back(x.offset);
        alpha.push_back(x.alpha);
        idle.push_back(x.idle);
        sizes.push_back(x.row.values.size());
        columns.insert(columns.end(), x.row.columns.begin(), x.row.columns.end());
        values.insert(values.end(), x.row.values.begin(), x.row.values.end());
      }
    }
    return nb::make_tuple(to_numpy(counts), to_numpy(offsets), to_numpy(alpha), to_numpy(idle),
                          to_numpy(sizes), to_numpy(std::move(columns)),
                          to_numpy(std::move(values)));
  }

  nb::object slacks(Vector weights) const {
    std::vector<double> found;
    for (const auto& block : blocks_) found.push_back(block.slack(checked(weights)));
    return to_numpy(std::move(found));
  }

  void cut(Indices examples, Vector losses, Indices owners, Indices columns, Vector values,
           Vector weights, double least) {
    require(losses.size() == examples.size() && columns.size() == owners.size() &&
                values.size() == owners.size(),
            "losses must be as many as examples, and columns and values as many as owners");
    std::vector<std::vector<Index>> entries(examples.size());
    for (std::size_t k = 0; k < owners.size(); ++k) {
      require_range("owners", owners(k), 0, Index(examples.size()) - 1);
      entries[owners(k)].push_back(k);
    }
    for (std::size_t b = 0; b < examples.size(); ++b) {
      Block<Real>& block = at(examples(b));
      if (losses(b) - block.slack(checked(weights)) <= least) continue;
      for (const Index k : entries[b]) add(columns(k), values(k));
      Row<Real> row = builder_.finish();
      const double offset = losses(b) + row.dot(weights.data());
      block.append({std::move(row), offset}, builder_);
    }
  }

  double ascend(Indices examples, Vector weights, double tolerance) {
    double gap = 0, *data = checked(weights);
    const nb::gil_scoped_release unlocked;
    for (std::size_t b = 0; b < examples.size(); ++b)
      gap += at(examples(b)).ascend(data, tolerance);
    return gap;
  }

  nb::object columns(Indices examples) {
    std::vector<Index> found;
    for (std::size_t b = 0; b < examples.size(); ++b) {
      for (const auto& x : at(examples(b)).constraints()) {
        x.row.each([&](Index column, Real) { found.push_back(column); });
      }
    }
    return to_numpy(std::move(found));
  }

  void prune(Index patience) {
    for (auto& block : blocks_) block.prune(patience);
  }

  void merge(Index most) {
    require(most > 0, "most must be at least 1");
    for (auto& block : blocks_) block.merge(most, builder_);
  }

  double gain() const {
    double sum = 0;
    for (const auto& block : blocks_) {
      for (const auto& x : block.constraints()) sum += x.alpha * x.offset;
    }
    return sum;
  }

 private:
  static Index checked_width(Index width) {
    require_range("the number of weights", width, 1, std::numeric_limits<std::int32_t>::max());
    return width;
  }

  double* checked(const Vector& weights) const {
    if (Index(weights.size()) != width_) require(false, "weights must be as wide as the rows");
    return weights.data();
  }

  Block<Real>& at(Index example) {
    require_range("examples", example, 0, std::ssize(blocks_) - 1);
    return blocks_[example];
  }

  void add(Index column, double value) {
    require_range("columns", column, 0, width_ - 1);
    builder_.add(column, value);
  }

  Index width_;
  RowBuilder<Real> builder_;
  std::vector<Block<Real>> blocks_;
};

template <class Real>
void bind_blocks(nb::module_& module, const char* name) {
  using Bound = Blocks<Real>;
  nb::class_<Bound>(module, name)
      .def(nb::init<Index, Indices, Vector, Vector, Indices, Indices, Dense<std::int32_t>,
                    Dense<Real>>())
      .def("save", &Bound::save)
      .def("slacks", &Bound::slacks)
      .def("cut", &Bound::cut)
      .def("ascend", &Bound::ascend)
      .def("columns", &Bound::columns)
      .def("prune", &Bound::prune)
      .def("merge", &Bound::merge)
      .def("gain", &Bound::gain);
}

inline void bind_dual_ascent(nb::module_& module) {
  module.def("ascend", [](Dense<double, 2> gram, Vector slope, Vector alpha, double tolerance,
                          Index most_steps) {
    const std::size_t size = alpha.size();
    require(size > 0 && gram.shape(0) == size && gram.shape(1) == size && slope.size() == size,
            "gram, offsets and alpha must have one entry for each constraint");
    const nb::gil_scoped_release unlocked;
    ascend(size, gram.data(), slope.data(), alpha.data(), tolerance, most_steps);
  });
  bind_blocks<float>(module, "FloatBlocks");
  bind_blocks<double>(module, "DoubleBlocks");
}

}  // namespace ssvm
