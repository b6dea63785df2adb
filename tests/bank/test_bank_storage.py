"""Our own CSV and archive: every kind comes back exactly, and a damaged archive is named."""

import io
import json
import tracemalloc
import zipfile

import numpy as np
import pytest
from conftest import DATA

from cat_gym import ItemBank, generate_bank, load_bank, save_bank

KINDS = [
    {"link": "logit"},
    {"guessing": 0.2},
    {"kind": "graded"},
    {"kind": "partial-credit"},
    {"kind": "partial-credit", "categories": 2},
    {"kind": "mixed", "guessing": 1e-7, "categories": 31},
    {"kind": "mixed", "categories": 2},
    {"kind": "mixed", "guessing": 0.2, "link": "logit"},
]


def sample_bank():
    return ItemBank(
        [[1, 0], [0.5, 1.5], [2, -0.25], [0.75, 0]],
        [[0.5], [1, 0, -1.5], [-0.5, 0.25], [-1]],
        link="logit",
        kinds=["binary", "graded", "partial-credit", "binary"],
        lower=[0.2, 0, 0, 0],
        upper=[1, 1, 1, 0.95],
        item_names=["=a", "b", "ç", "d"],
        factor_names=["general", "extra"],
        groups=["x", "x", "y", "y"],
        prior_mean=[0.5, 0],
        prior_cov=[[2, 0.3], [0.3, 1]],
        name="bank",
    )


def with_draws(bank):
    return bank.replace(
        loading_draws=[bank.loadings, 1.1 * bank.loadings],
        intercept_draws=[bank.intercepts, bank.intercepts + 0.1],
        lower_draws=[bank.lower, bank.lower / 2],
        targets=[1],
        threshold=0.3,
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("suffix", ["csv", "npz"])
@pytest.mark.parametrize("options", KINDS, ids=str)
def test_every_kind_comes_back_exactly(tmp_path, options, suffix):
    bank = generate_bank(9, 2, **options).replace(name="bank")
    bank = with_draws(bank) if suffix == "npz" else bank
    save_bank(bank, tmp_path / f"bank.{suffix}")
    loaded = load_bank(tmp_path / f"bank.{suffix}")
    np.testing.assert_equal(loaded.arguments(), bank.arguments())
    assert loaded.fingerprint == bank.fingerprint


def test_the_version_2_samples_open():
    folder = DATA / "formats" / "v2"
    np.testing.assert_equal(load_bank(folder / "bank.csv").arguments(), sample_bank().arguments())
    np.testing.assert_equal(load_bank(folder / "bank.npz").arguments(), with_draws(sample_bank()).arguments())
    for name in ("bank.csv", "bank.npz"):
        assert load_bank(folder / name, link="logit").fingerprint == sample_bank().fingerprint
        for options in ({"link": "probit"}, {"constant": 1.7}):
            with pytest.raises(ValueError, match=r"link|constant"):
                load_bank(folder / name, **options)


@pytest.mark.parametrize(("options", "version"), [({}, 1), ({"link": "logit"}, 2), ({"guessing": 0.1}, 2)])
def test_only_what_version_1_cannot_hold_is_version_2(tmp_path, options, version):
    for name in ("bank.csv", "bank.npz"):
        save_bank(generate_bank(3, 1, **options), tmp_path / name)
    header = (tmp_path / "bank.csv").read_text().splitlines()[0]
    assert header == "item,loading_1,intercept" if version == 1 else header.endswith(",format_version")
    with np.load(tmp_path / "bank.npz") as archive:
        assert json.loads(str(archive["header"]))["format_version"] == version


def test_a_csv_that_would_come_back_with_its_factors_swapped_is_refused(tmp_path):
    with pytest.raises(ValueError, match="rising order"):
        save_bank(sample_bank().replace(factor_names=["2", "1"]), tmp_path / "bank.csv")


def npy(value):
    buffer = io.BytesIO()
    np.save(buffer, value)
    return buffer.getvalue()


def claiming(shape, descr="<f8"):
    buffer = io.BytesIO()
    np.lib.format.write_array_header_1_0(buffer, {"descr": descr, "fortran_order": False, "shape": shape})
    return buffer.getvalue()


def header(version=1, **bank):
    return npy(json.dumps({"format": "cat-gym/bank", "format_version": version, "bank": bank}))


def archive(path, compression=zipfile.ZIP_DEFLATED, **changes):
    members = {"header": header(), "loadings": npy(np.ones((2, 1))), "intercepts": npy(np.zeros(2)), **changes}
    with zipfile.ZipFile(path, "w", compression) as packed:
        for name, data in members.items():
            if data is not None:
                packed.writestr(f"{name}.npy", data)
    return path


def test_an_archive_written_under_numpy_2_0_opens(tmp_path):
    assert load_bank(archive(tmp_path / "bank.npz", allow_pickle=npy(False))).n_items == 2


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"loadings": claiming((10**6, 10**6))}, "claims the shape"),
        ({"header": claiming((), "<U400000000")}, "claims the shape"),
        ({"intercepts": claiming((10**12,), "|V0")}, "cannot be"),
        ({"loading_draws": npy(np.zeros((100, 2000, 10)))}, "cannot be"),
        ({"intercepts": b"\x93NUMPY\x02\x00\xff\xff\xff\xff"}, "header"),
        ({"intercepts": npy(np.array([{}, {}]))}, "intercepts"),
        ({"intercepts": npy(np.array([1j, 2]))}, "cannot be complex"),
        ({"intercepts": None}, "intercepts"),
        ({"extra": npy(1)}, "no part of a bank"),
        ({"header": None}, "header"),
        ({"header": npy("[" * 10**5)}, "nested"),
        ({"header": header(colour=1)}, "colour"),
        ({"header": header(name=[])}, "name"),
        ({"header": header(threshold="low")}, "threshold"),
        ({"header": header(item_names=7)}, "damaged"),
        ({"header": header(3), "extra": npy(1)}, "upgrade"),
        ({"compression": zipfile.ZIP_BZIP2}, "not packed"),
    ],
)
def test_a_damaged_archive_is_named_before_anything_large_is_allocated(tmp_path, changes, cause):
    path = archive(tmp_path / "bank.npz", **changes)
    load_bank(DATA / "formats" / "v1" / "bank.npz")  # imports are not the file's doing
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=rf"bank\.npz .*{cause}"):
            load_bank(path)
        assert tracemalloc.get_traced_memory()[1] < 4 << 20
    finally:
        tracemalloc.stop()


def test_any_cut_or_changed_byte_gives_the_same_bank_or_a_clear_error(tmp_path):
    path, rng = tmp_path / "bank.npz", np.random.default_rng(0)
    whole = (DATA / "formats" / "v2" / "bank.npz").read_bytes()
    for place in rng.integers(len(whole), size=300):
        changed = whole[:place] + bytes([whole[place] ^ rng.integers(1, 256)]) + whole[place + 1 :]
        path.write_bytes(changed if place % 5 else whole[:place])
        try:
            bank = load_bank(path)
        except ValueError as error:
            assert str(error).startswith(str(path))
        else:
            np.testing.assert_equal(bank.arguments(), with_draws(sample_bank()).arguments())
