// Gives the best paths and the sums of a Graph that a batch shares to the searches in lanes.
#include "cpu/spaces/path_scores.h"
#include "cpu/spaces/results.h"
#include "cpu/spaces/searches.h"
#include "cpu/spaces/shared_sums.h"
#include "cpu/spaces/shared_viterbi.h"

namespace ssvm {
namespace {

template <class Score>
class SharedGraph {
 public:
  SharedGraph(const Call& call, const ArcScores<Score>& scores)
      : call_(call),
        scores_(scores),
        results_(call, scores.frames.width),
        graph_(scores.table, scores.weights.value, !scores.weights.learnt()),
        answered_(scores.frames.batch) {}

  // Returns the sequences that are left. An arc's uses add up over all frames, so need float64.
  Sequences answer() {
    if (call_.query == Query::kBest) {
      attempt<SharedViterbi, double>();
    } else {
      if constexpr (sizeof(Score) == 4) {
        if (!scores_.weights.learnt()) attempt<SharedSums, float>();
      }
      attempt<SharedSums, double>();
    }
    return unanswered(0);
  }

 private:
  // Longest first, so that the lanes of a vector end together.
  Sequences unanswered(Index shortest) const {
    const Index* lengths = call_.structure.get<Index>("lengths", {scores_.frames.batch});
    Sequences left;
    for (Index b = 0; b < scores_.frames.batch; ++b) {
      if (!answered_[b] && lengths[b] >= shortest) left.push_back(b);
    }
    std::stable_sort(left.begin(), left.end(),
                     [=](Index a, Index b) { return lengths[a] > lengths[b]; });
    return left;
  }

  // Narrow vectors take less memory, and are as quick while there is a thread for each.
  template <template <class, class> class Search, class T>
  void attempt() {
    using Narrow = Vec<T, 16>;
    const Sequences left = unanswered(1);
    if (left.empty()) return;
    if (blocks_for<Narrow>(left.size()) <= call_.threads) return share<Search, Narrow>(left);
    share<Search, Vec<T>>(left);
  }

  template <template <class, class> class Search, class V>
  void share(const Sequences& left) {
    const typename Search<V, Score>::Weights weights(graph_);
    const Index size = left.size(), blocks = blocks_for<V>(size);
    in_parallel(blocks, call_.threads, [&](auto next) {
      Search<V, Score> search(scores_, graph_, weights);
      for (Index block; (block = next()) >= 0;) {
        const Index first = block * V::kLanes;
        run(search, std::span(left).subspan(first, std::min<Index>(V::kLanes, size - first)));
      }
    });
  }

  template <class V>
  void run(SharedSums<V, Score>& search, std::span<const Index> sequences) {
    search.run(sequences, [&](int lane, double total) {
      results_.totals[sequences[lane]] = total;
      answered_[sequences[lane]] = true;
      weigh_gradients<Score>(call_, sequences[lane]);
    });
  }

  template <class V>
  void run(SharedViterbi<V, Score>& search, std::span<const Index> sequences) {
    search.run(sequences, results_.paths, [&](int lane, const ArcScores<Score>& own) {
      const Index b = sequences[lane], first = b * own.frames.width;
      Index* path = results_.paths + first;
      std::fill(path + own.frames.length, path + own.frames.width, kPadding);
      results_.totals[b] = score_path(own, path);
      describe_path(own, path, results_.labels + first, results_.starts + first);
      answered_[b] = true;
    });
  }

  const Call& call_;
  const ArcScores<Score>& scores_;
  const Results results_;
  const FoldedGraph graph_;
  std::vector<char> answered_;
};

template <class Score>
std::optional<Sequences> search_if_shared(const Call& call) {
  const ArcScores<Score> scores(call);
  const ArcTable& table = scores.table;
  const Frames& frames = scores.frames;
  const bool shared = frames.batch == 1 || (table.same_for_all() && scores.weights.shared());
  const Index exact_as_floats = 1 << 24;
  if (!shared || table.timed || scores.text || frames.starts || frames.batch == 0 ||
      std::max(frames.width, frames.labels) >= exact_as_floats)
    return std::nullopt;
  frames.check();
  table.check(frames.labels);
  for (Index a = 0; a < table.count; ++a) {
    if (table.label(a) >= 0 && !(scores.weights.value[a] < -kForbidden<Score>)) return std::nullopt;
  }
  return SharedGraph<Score>(call, scores).answer();
}

}  // namespace

std::optional<Sequences> search_shared_graph(const Call& call) {
  const bool one_path = call.query == Query::kBest && call.result_shape().volume(1) == 1;
  if (!one_path && call.query != Query::kTotal) return std::nullopt;
  return call.in_float32() ? search_if_shared<float>(call) : search_if_shared<double>(call);
}

}  // namespace ssvm
