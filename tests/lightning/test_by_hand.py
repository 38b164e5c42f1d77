"""A data module's text files, as code other than a fit sees them."""

from pathlib import Path

import pyarrow as pa

from tests.helpers import trainer
from torchdpreg import PrivateLinearRegression
from torchdpreg.lightning import PrivateFit, RegressionDataModule

TEXT = (
    "size,owner,town,zone,y\n" + "1.5,yes,Bern,1,2\nNA,no,Oslo,2,3\nunsure,no,7,1,4\n2,no,Rom,1,5\n"
)


def test_columns_of_numbers_are_floats():
    Path("rows.csv").write_text(TEXT)
    for target in ("y", ["y"]):
        data = RegressionDataModule.from_files(
            "rows.csv", target, levels={"zone": [1, 2]}, test="rows.csv"
        )
        for loader in (data.train_dataloader(), data.test_dataloader()):
            (empty, _), (x, y) = loader
            assert empty.schema == x.schema
            assert x.to_pydict() == {
                "size": [1.5, None, None, 2],
                "owner": [1, 0, 0, 0],
                "town": ["Bern", "Oslo", "7", "Rom"],
                "zone": ["1", "2", "1", "1"],
            }
            assert (y if target == "y" else y["y"]).to_pylist() == [2, 3, 4, 5]


def test_a_private_fit_still_gets_the_cells_as_text():
    class Looking(PrivateFit):
        def test_step(self, batch, batch_idx):
            types.update(batch[0].schema.types)

    types = set()
    Path("rows.csv").write_text(TEXT)
    data = RegressionDataModule.from_files("rows.csv", "y", test="rows.csv")
    trainer().test(Looking(PrivateLinearRegression(epsilon=1.0)), data, verbose=False)
    assert types == {pa.string()}
    assert pa.float64() in next(iter(data.test_dataloader()))[0].schema.types
