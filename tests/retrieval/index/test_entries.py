import numpy as np
import pytest

from melodyhmm.retrieval.index.entries import DamagedEntry, Entry, write_entry


@pytest.mark.parametrize("dtype", [bool, np.uint8, np.int16, np.int64, np.float16, np.float32, np.float64])
@pytest.mark.parametrize("shape", [(0, 3), (1,), (512, 2), (1300, 2, 3)])
def test_any_rows_come_back(dtype, shape, tmp_path):
    values = np.random.default_rng(0).integers(3, size=shape).astype(dtype)
    write_entry(path := tmp_path / "entry", {"before": np.ones(3, np.uint8), "values": values})
    entry = Entry(path)
    for first, last in [(0, None), (0, 0), (1, 2), (511, 513), (512, 1024), (1024, 1024), (1299, 9000), (5000, 6000)]:
        np.testing.assert_array_equal(entry.read("values", first, last), values[first:last], strict=True)


def test_no_altered_byte_gives_other_values(tmp_path):
    values = np.arange(12, dtype=np.float32).reshape(6, 2)
    write_entry(path := tmp_path / "entry", {"values": values})
    data, noticed = path.read_bytes(), 0
    for at in range(len(data)):
        for flip in (1, 4, 128):
            path.write_bytes(data[:at] + bytes([data[at] ^ flip]) + data[at + 1 :])
            try:
                np.testing.assert_array_equal(Entry(path).read("values"), values, strict=True)
            except DamagedEntry:
                noticed += 1
    assert noticed > 0.95 * 3 * len(data)
