"""Each fault that once broke the guarantee is put back, and the audit must see it."""

import math
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest
import torch

from tests.audit.running import run_alone
from torchdpreg.algorithms.survey import findings
from torchdpreg.data import buckets
from torchdpreg.data.columns import convert
from torchdpreg.data.formats import dialect, header, json_lines, records
from torchdpreg.data.formats.files import FileRows
from torchdpreg.data.loading import backbone, loaders, probe, source
from torchdpreg.passes import agree, people, shortlist
from torchdpreg.passes.leader import Leader
from torchdpreg.passes.ranks import Ranks
from torchdpreg.privacy import gate, ledger
from torchdpreg.statistics.views import Sample


def a_record_as_the_header(patch):
    patch.setattr(header, "is_header", lambda *_: True)


def blank_records_dropped(patch):
    patch.setattr(FileRows, "with_empty_rows", lambda rows: rows)


def blank_wanted_cells_dropped(patch):
    blank_records_dropped(patch)
    patch.setattr(
        records, "are_records", lambda *block: records._filled(records._read(*block, [1, 4])[0])
    )


def one_bad_byte_refuses_the_file(patch):
    patch.setattr(dialect, "is_legacy_text", lambda lines: any("\ufffd" in line for line in lines))


def one_cell_sets_the_decimal_mark(patch):
    patch.setattr(dialect, "is_common", lambda count, records: count > 0)


def wrappers_taken_on_trust(patch):
    patch.setattr(source, "unwrap", lambda data: (data, False))
    patch.setattr(source, "check_hidden_loaders", lambda stream: None)


def rows_collated_together(patch):
    patch.setattr(loaders, "_collation", lambda loader, _: (loader.dataset, loader.collate_fn))


def rows_read_under_the_callers_seed(patch):
    patch.setattr(source, "generators_of", lambda owner: [])


def a_backbone_keeps_its_state(patch):
    patch.setattr(backbone.Snapshot, "restore", lambda self: None)
    patch.setattr(probe, "_check_trial", lambda *_: True)  # Its NaN would fill an observer.


def a_backbone_may_mix_rows(patch):
    patch.setattr(backbone, "mixing_habit", lambda layer: None)
    patch.setattr(probe, "_check_trial", lambda *_: True)


def ranks_are_not_compared(patch):
    patch.setattr(agree, "refuse_same_rows", lambda *_: None)


def a_ledger_copy_spends_again(patch):
    patch.setattr(ledger, "this_process", lambda: "one")


def a_sample_by_position(patch):
    def apply(view, rows):
        return rows[torch.arange(len(rows)).mul(0.618).frac() < view.rate]

    patch.setattr(Sample, "apply", apply)


def categories_as_pandas_lists_them(patch):
    real = convert._from_pandas

    def listed(array):
        if array.dtype.name != "category" or array.categories.dtype.name[:8] != "interval":
            return real(array)
        return pa.array([None if v != v else f"bin {v}" for v in array.tolist()], pa.string())

    patch.setattr(convert, "_from_pandas", listed)


def zoned_times_as_python_objects(patch):
    real = convert._from_pandas
    patch.setattr(
        convert,
        "_from_pandas",
        lambda array: (getattr(array.dtype, "tz", None) and array.tolist(), real(array))[1],
    )


def any_key_is_a_column(patch):
    real = json_lines.Counter
    patch.setattr(json_lines, "Counter", lambda keys: real(dict.fromkeys(keys, 10**6)))


def every_level_shows(patch):
    patch.setattr(gate, "level_threshold", lambda *_: -math.inf)


def a_threshold_for_one_row(patch):
    real = gate.level_threshold
    patch.setattr(
        gate, "level_threshold", lambda r, s, terms: real(r, s, replace(terms, rows_per_person=1))
    )


def people_are_not_capped(patch):
    patch.setattr(people, "choose", lambda notes, limit: np.ones(len(notes), bool))


def each_rank_caps_alone(patch):
    real = people._kept_bits
    patch.setattr(people, "_kept_bits", lambda *given: real(*given[:-1], Ranks(local=True)))


def a_shortlist_that_loses_counts(patch):
    real = shortlist.Shortlist.narrow
    patch.setattr("torchdpreg.algorithms.survey.findings.SHORTLIST", 2)
    patch.setattr(shortlist.Shortlist, "narrow", lambda self, rows, _: real(self, rows, math.inf))


def a_second_list_that_loses_counts(patch):
    start, narrow = shortlist.Shortlist.__init__, shortlist.Shortlist.narrow
    patch.setattr(shortlist.Shortlist, "__init__", lambda self, size: start(self, min(size, 256)))
    patch.setattr(shortlist.Shortlist, "narrow", lambda self, rows, _: narrow(self, rows, math.inf))


def buckets_by_order_of_arrival(patch):
    patch.setattr(buckets, "_hashed", lambda texts: pa.array(np.arange(len(texts)) // 50 % 64))


def each_count_takes_the_whole_delta(patch):
    real = gate.Terms.cost_of

    def cost_of(terms, statistic, share):
        cost = real(terms, statistic, share)
        return replace(cost, delta=cost.delta and terms.cost.delta)

    patch.setattr(gate.Terms, "cost_of", cost_of)


def auto_reads_the_exact_count(patch):
    real = Leader.answer

    def answer(self, request, sums, rows):
        if not self.gate.ledger.releases:
            usable, incomplete, _ = sums[0]
            patch.setattr(findings, "DETECTION_Z", 3.0 if incomplete >= usable else math.inf)
        real(self, request, sums, rows)

    patch.setattr(Leader, "answer", answer)


MOVED = "past its sensitivity"
FAULTS = [
    (a_record_as_the_header, "a CSV file with no header", "depends on the rows"),
    (blank_wanted_cells_dropped, "blank cells under a public row count", "is not public"),
    (blank_records_dropped, "blank cells under a public row count", "is not public"),
    (one_bad_byte_refuses_the_file, "CSV files", "error depends on the rows"),
    (one_cell_sets_the_decimal_mark, "a stray decimal comma", MOVED),
    (wrappers_taken_on_trust, "loaders in tqdm", MOVED),
    (wrappers_taken_on_trust, "loaders in Fabric", MOVED),
    (wrappers_taken_on_trust, "loaders in a user's wrapper", MOVED),
    (rows_collated_together, "a Dataset with large class codes", MOVED),
    (rows_collated_together, "a Dataset with text labels", "error depends on the rows"),
    (rows_collated_together, "a collate_fn that mixes rows", MOVED),
    (rows_collated_together, "a Dataset of lists", "the fit failed"),
    (rows_read_under_the_callers_seed, "a Dataset with a random transform", "seed gives away"),
    (a_backbone_keeps_its_state, "a backbone that remembers", "backbone's state dict depends"),
    (a_backbone_keeps_its_state, "a backbone with observers", "backbone's state dict depends"),
    (a_backbone_may_mix_rows, "a backbone that centres its batch", MOVED),
    (a_backbone_may_mix_rows, "a dynamically quantised backbone", MOVED),
    (ranks_are_not_compared, "two ranks on one stream", MOVED),
    (a_ledger_copy_spends_again, "a ledger copied to other processes", "3 fits passed a cap"),
    (a_sample_by_position, "a table large enough to be sampled", MOVED),
    (categories_as_pandas_lists_them, "every dtype of pandas, with people", MOVED),
    (zoned_times_as_python_objects, "every dtype of pandas, with people", "error depends on the"),
    (any_key_is_a_column, "JSON Lines", "depends on the rows"),
    (every_level_shows, "codes, units and ranges", "unit is in the"),
    (every_level_shows, "an undeclared CSV file, and its export", "level is in the export"),
    (a_threshold_for_one_row, "a level in all of one person's rows", "level is in the model's"),
    (people_are_not_capped, "a person in two files", MOVED),
    (each_rank_caps_alone, "a person on two ranks", MOVED),
    (a_shortlist_that_loses_counts, "more ids than are remembered", "LevelCounts moved"),
    (a_second_list_that_loses_counts, "levels that need a second count", "LevelCounts moved"),
    (buckets_by_order_of_arrival, "levels that need a second count", "CodeCounts moved"),
    (each_count_takes_the_whole_delta, "levels that need a second count", "more than was reserved"),
    (auto_reads_the_exact_count, "half the rows incomplete", "depends on the rows"),
]


@pytest.mark.parametrize(("plant", "check", "message"), FAULTS, ids=[f[0].__name__ for f in FAULTS])
def test_a_planted_fault_fails_the_audit(plant, check, message, monkeypatch):
    plant(monkeypatch)
    status, text = run_alone(check)
    assert status == 1 and message in text, text
