"""The input's copy in the store, and the matrix that is read from it."""

import numpy as np

from nmfprep.core.blocks import Serial, in_order, join
from nmfprep.formats.opening import open_source
from nmfprep.options.reading import Reading
from nmfprep.pipeline.ingest import Ingested, ingest
from nmfprep.pipeline.plan import Plan
from nmfprep.store.group import Group
from tests.pipeline.harness import save, scene


def test_pixels_can_be_left_out_of_the_matrix(tmp_path):
    values, group = scene(20, 30, 6), Group(str(tmp_path), "ingest")
    source = open_source(str(save(tmp_path / "scene.npy", values)), Reading())
    group.finish(ingest(source, Reading(), Plan((7, 8, 6), (7, 8, 6)), group, Serial()))
    without = np.array([0, 7, 8, 29, 30, 217, 599])
    matrix = Ingested(group).matrix(Serial(), without=without)
    rows, kept = in_order(join(*(load() for load in matrix.loaders)))
    assert matrix.shape == kept.shape
    np.testing.assert_array_equal(rows, np.delete(np.arange(600), without))
    np.testing.assert_array_equal(kept, values.reshape(600, 6)[rows])
