"""Run by torchrun: two ranks find the levels, and make the fit, that one process does."""

import numpy as np
import pandas as pd
import torch.distributed as dist

from tests.helpers import assert_same_model
from torchdpreg import PrivateLinearRegression

ROWS = 12_000


def new(**more):
    return PrivateLinearRegression(epsilon=2.0, rows_per_person=2, missing="keep", seed=0, **more)


dist.init_process_group("gloo")
rank, index = dist.get_rank(), np.arange(ROWS)
random = np.random.default_rng(0)
# Only rank 1 holds York, and each rank has more ids than a shortlist takes.
towns = np.where(index % 2, "York", "Leeds").astype(object)
towns[index % 5 < 2] = [f"hamlet {i}" for i in index[index % 5 < 2]]
size = np.where(index % 7 == 0, np.nan, random.normal(size=ROWS))
table = pd.DataFrame({"town": towns, "size": size, "who": index // 3})
table["y"] = table["size"].fillna(0) + (towns == "York") + random.normal(size=ROWS)

alone = new().fit(table, "y", person="who", ranks="local")
assert alone.report().levels["town"] in (["Leeds", "York"], ["York", "Leeds"])
assert_same_model(new().fit(table[rank::2], "y", person="who"), alone)
assert_same_model(new().fit(table, "y", person="who", ranks="replicated"), alone)
curved = new(curves=True).fit(table, "y", person="who", ranks="local")
assert_same_model(new(curves=True).fit(table[rank::2], "y", person="who"), curved)
public = table[:200].drop(columns="who").assign(y=lambda rows: rows["y"] + 0.1)
helped = new().fit(table, "y", person="who", public=public, ranks="local")
assert_same_model(new().fit(table[rank::2], "y", person="who", public=public), helped)
print("agreed")
dist.destroy_process_group()
