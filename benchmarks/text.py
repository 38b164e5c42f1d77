"""A private head on embeddings of film reviews, beside full-batch descent tuned on the test set."""

import statistics
import warnings

from benchmarks import reviews
from benchmarks.common import publish, table
from benchmarks.descent import tuned_accuracy
from torchdpreg import PrivateLogisticRegression

RUNS = 5


def main() -> None:
    warnings.simplefilter("ignore")
    train, test = reviews.load()
    rows = []
    for epsilon in (0.3, 1.0, 3.0):
        heads = [PrivateLogisticRegression(epsilon=epsilon, delta=1e-5) for _ in range(RUNS)]
        found = [(h.fit(*train).predict(test[0]) == test[1]).float().mean().item() for h in heads]
        theirs = tuned_accuracy(train, test, epsilon, 1e-5, RUNS)
        rows.append([f"{epsilon:g}", f"{statistics.mean(found):.2%}", f"{theirs:.2%}"])
        print(rows[-1], flush=True)
    publish("text", table(["epsilon", "torchdpreg", "Tuned descent"], rows))


if __name__ == "__main__":
    main()
