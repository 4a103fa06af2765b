import numpy as np
import pytest
from safetensors.numpy import load_file

from melodyhmm.store.packs import DamagedEntry, Entries, Pack, write_pack

# Digests that end in a zero, which NumPy's strings would drop.
A, B, C = (bytes([number]) * 15 + b"\0" for number in range(3))


@pytest.mark.parametrize("dtype", [bool, np.uint8, np.int16, np.int64, np.float16, np.float32, np.float64])
@pytest.mark.parametrize("shape", [(0, 3), (1,), (512, 2), (1300, 20, 3)])
@pytest.mark.parametrize("mapped", [True, False])
def test_any_rows_come_back(dtype, shape, mapped, tmp_path):
    values = np.random.default_rng(0).integers(3, size=shape).astype(dtype)
    rows_by_digest = {A: values[:7], B: values, C: values[:2]}
    entries = [Entries.of(digest, {"values": rows}) for digest, rows in rows_by_digest.items()]
    path = tmp_path / "pack"
    write_pack(path, Entries.joined(entries))
    pack = Pack(str(path), mapped)
    for first, last in [(0, None), (0, 0), (1, 2), (511, 513), (512, 1024), (1024, 1024), (1299, 9000), (5000, 6000)]:
        np.testing.assert_array_equal(pack.read(1, "values", first, last), values[first:last], strict=True)
    np.testing.assert_array_equal(load_file(path)["values"], Entries.joined(entries).arrays["values"], strict=True)
    taken = pack.take([2, 0, 1])
    assert (pack.digests, taken.digests) == ([A, B, C], [C, A, B])
    np.testing.assert_array_equal(taken.arrays["values"], np.concatenate((values[:2], values[:7], values)))


def test_no_altered_byte_gives_other_values(tmp_path):
    values = np.arange(12, dtype=np.float32).reshape(6, 2)
    path = tmp_path / "pack"
    write_pack(path, Entries.of(A, {"values": values}))
    data = path.read_bytes()
    noticed = 0
    for at in range(len(data)):
        for flip in (1, 4, 128):
            path.write_bytes(data[:at] + bytes([data[at] ^ flip]) + data[at + 1 :])
            try:
                taken = Pack(str(path)).take([0])
                np.testing.assert_array_equal(taken.arrays["values"], values, strict=True)
                assert taken.digests == [A]
            except DamagedEntry:
                noticed += 1
    assert noticed > 0.95 * 3 * len(data)


def test_a_copied_pack_survives_the_loss_of_its_file(tmp_path):
    """With a mapped pack, the last read would end the process with SIGBUS."""
    path = tmp_path / "pack"
    write_pack(path, Entries.of(A, {"values": np.arange(1.0, 10**5)}))
    pack = Pack(str(path), mapped=False)
    early = pack.read(0, "values", 0, 3)
    path.write_bytes(b"")
    assert early.tolist() == [1, 2, 3]
    with pytest.raises(DamagedEntry):
        pack.read(0, "values")
