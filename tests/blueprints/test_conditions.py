"""Conditions mean what they do in R, and are never run."""

import random

import pytest

from cat_gym.episode.blueprints.conditions import matching, summed

COLUMNS = {
    "A": ["1", "2", "3", None, "-1.5", "10"],
    "CONTENT.AREA": ["x", "y", None, "x", 'say "hi"', "1E"],
    "CODE": ["1.1", "1.10", "2", "2", "3,5", None],
    "FLAG": ["TRUE", "FALSE", None, "True", "FALSE", "FALSE"],
}


@pytest.mark.parametrize(
    ("condition", "rows"),
    [
        ("A >= 2", [1, 2, 5]),
        ("A != 2", [0, 2, 4, 5]),
        ("!A == 2", [0, 2, 4, 5]),
        ("!(A %in% c(1, 2))", [2, 3, 4, 5]),  # %in% is never missing
        ("A %in% c(-1.5, 2:3)", [1, 2, 4]),
        ("A %in% 1:2", [0, 1]),
        ("A<-1", [4]),
        ("1e1 == A | A == 1L", [0, 5]),
        ('A == 1 | A == 2 & CONTENT.AREA == "x"', [0]),
        ("A == 3 | CONTENT.AREA == 'x'", [0, 2, 3]),  # true or missing
        ('!(A == 1 & CONTENT.AREA == "y")', [0, 1, 2, 3, 4, 5]),  # false and missing
        ("!is.na(A) & is.na(`CONTENT.AREA`)", [2]),
        (r'CONTENT.AREA == "say \"hi\""', [4]),
        ('CONTENT.AREA == "X"', []),
        ('CODE == "1.10"', [1]),
        ("CODE == 1.1", [0, 1]),
        ('A == "2.0"', [1]),
        ("CODE > A", [0, 4]),
        ("FLAG", [0, 3]),
        ("!FLAG | FLAG == FALSE", [1, 4, 5]),
    ],
)
def test_conditions_match_as_in_r(condition, rows):
    assert matching(condition, COLUMNS).nonzero()[0].tolist() == rows


@pytest.mark.parametrize(
    ("condition", "cause"),
    [
        ("a == 1", "write A"),
        ("B == 1", "no column 'B'"),
        ("A = 1", "write =="),
        ("A == 1 && A == 2", "has '&'"),
        ("1 < A < 3", "has '<'"),
        ("A", "neither true nor false"),
        ("A + 1 > 2", "cannot be read from '\\+"),
        ("CONTENT.AREA > 1", "must hold numbers, but has 'x'"),
        ("CONTENT.AREA == “x”", "cannot be read"),
        ("A %in% c(1, CODE)", "a number or a quoted text"),
        ("A %in% 1:1e9", "a range"),
        ('grepl("x", A)', r"grepl\(\) is not supported"),
        ("__import__('os').system('touch ran')", "cannot be read"),
        ("(" * 5_000, "deep"),
        ("A == 1e999", "too large"),
        ("A == 1 |" * 20_000, "the limit"),
        ("", "its end"),
    ],
    ids=lambda text: text[:20],
)
def test_what_is_not_supported_is_refused_by_its_cause(condition, cause):
    with pytest.raises(ValueError, match=cause):
        matching(condition, COLUMNS)


@pytest.mark.parametrize(("condition", "rows"), [("A", 6), ("A, FLAG", 2), ("A[CODE %in% c(2, 3.5)]", 3)])
def test_a_sum_has_three_forms(condition, rows):
    values, counts = summed(condition, COLUMNS)
    assert (values.name, counts.sum()) == ("A", rows)


def random_condition(rng, depth=0):
    """Its text with no more brackets than R needs, how tightly that binds, and its truth in each row."""
    if depth > 3 or rng.random() < 0.3:
        number, sign = rng.choice([1, 2, 3]), rng.choice(["==", "<", ">="])
        test = {"==": float.__eq__, "<": float.__lt__, ">=": float.__ge__}[sign]
        return f"A {sign} {number}", 3, [cell and test(float(cell), float(number)) for cell in COLUMNS["A"]]
    level = rng.randrange(3)
    parts = [random_condition(rng, depth + 1) for _ in range(1 if level == 2 else 2)]
    texts = [f"({text})" if own < level else text for text, own, _ in parts]
    if level == 2:
        return f"!{texts[0]}", 2, [None if each is None else not each for each in parts[0][2]]
    deciding, pairs = level == 0, zip(parts[0][2], parts[1][2], strict=True)
    truths = [deciding if deciding in pair else None if None in pair else not deciding for pair in pairs]
    return " |&"[level + 1].join(texts), level, truths


def test_random_conditions_agree_with_three_valued_logic():
    rng = random.Random(0)
    for _ in range(500):
        text, _, truths = random_condition(rng)
        assert matching(text, COLUMNS).tolist() == [each is True for each in truths], text


@pytest.mark.filterwarnings("error")
def test_fuzzed_text_gives_a_result_or_a_value_error():
    rng, parsed = random.Random(1), 0
    pieces = [
        *COLUMNS,
        *"()[]!&|,:-<>=\"'`\\ .%\0\n٣²é",
        "==",
        "%in%",
        "c(",
        "is.na(",
        "TRUE",
        "1",
        "1e308",
        '"x"',
        "NA",
    ]
    for _ in range(6_000):
        text = list(random_condition(rng, 2)[0]) if rng.random() < 0.6 else []
        for _ in range(rng.randrange(1, 3 if text else 9)):
            place = rng.randrange(len(text) + 1)
            text[place : place + rng.randrange(3)] = [rng.choice(pieces)]
        try:
            found = matching("".join(text), COLUMNS) if rng.random() < 0.8 else summed("".join(text), COLUMNS)[1]
        except ValueError as error:
            assert type(error) is ValueError and "numpy" not in str(error) and "broadcast" not in str(error)
        else:
            parsed += (found.shape == (6,) and found.dtype == bool) or pytest.fail("".join(text))
    assert 100 < parsed < 3_000
