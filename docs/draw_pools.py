"""Draws the pools and blueprints of Blueprint, ReadingBlueprint and Cohort: `python docs/draw_pools.py FOLDER [SEED]`.

Seed 0 gives the files in cat_gym/envs/task_data. A blueprint's bounds are laid around one test drawn at random, so
it can be met.
"""

import json
import sys
from pathlib import Path

import numpy as np

LENGTH, SCALE = 30, 1.702


def bank(name, rng, slopes, locations, has_steps):
    """Logistic items: with guessing, or with two steps of partial credit."""
    steps = locations[:, None] + rng.uniform(0.2, 0.8, (len(slopes), 1)) * [-1, 1]
    intercepts = [
        (-slope / SCALE * (both if is_partial else np.array([location]))).round(3).tolist()
        for slope, location, both, is_partial in zip(slopes, locations, steps, has_steps, strict=True)
    ]
    return {
        "name": name,
        "link": "logit",
        "loadings": (slopes[:, None] / SCALE).round(3).tolist(),
        "intercepts": intercepts,
        "lower": (rng.uniform(0, 0.25, len(slopes)) * ~has_steps).round(3).tolist(),
        "kinds": np.where(has_steps, "partial-credit", "binary").tolist(),
    }


def table(**columns):
    return {title: [None if cell is None else str(cell) for cell in cells] for title, cells in columns.items()}


def blueprint(rows, **attributes):
    titles = ("TYPE", "WHAT", "CONDITION", "LB", "UB")
    columns = {title: [row[place] for row in rows] for place, title in enumerate(titles)}
    constraints = table(CONSTRAINT_ID=[f"C{number + 1}" for number in range(len(rows))], **columns)
    names = [f"item{number + 1}" for number in range(len(next(iter(attributes.values()))))]
    return {"constraints": constraints, "attributes": table(ID=names, **attributes)}


def among(title, values):
    return f"{title} == {values[0]}" if len(values) == 1 else f"{title} %in% c({', '.join(map(str, values))})"


def around(rng, condition, count, width):
    """A count's bounds, `width` apart, between which lies that of the drawn test."""
    low = max(count - int(rng.integers(width + 1)), min(count, 1))
    return "Number", "Item", condition, low, max(low + width, 1)


def single_items(rng, size=1_000):
    """Three grades in rising order, 26 topics in 13 groups and 3 strands, 8 formats and 3 depths."""
    grade, depth = rng.integers(1, 4, size), rng.choice([1, 2, 3], size, p=[0.3, 0.5, 0.2])
    topic = 1 + rng.choice(26, size, p=rng.dirichlet(np.full(26, 2)))
    # As in real pools, a topic has few of the formats. That is what lets greedy choice corner itself.
    formats = rng.dirichlet(2.5 * np.array([0.3, 0.2, 0.14, 0.1, 0.1, 0.06, 0.05, 0.05]), 27)
    form = 1 + (rng.random((size, 1)) > formats[topic].cumsum(axis=1)[:, :-1]).sum(axis=1)
    has_steps = rng.random(size) < 0.08
    slopes = np.exp(
        -0.3 + 0.18 * rng.normal(size=9)[form] + 0.35 * has_steps + 0.42 * rng.normal(size=size).clip(-4, 1.6)
    )
    locations = 0.7 * (grade - 2) + 0.45 * (depth - 2) + 0.35 * rng.normal(size=27)[topic] + rng.normal(-0.3, 1, size)
    is_weak = slopes < np.quantile(slopes, 0.02)
    # Real blueprints ask for rare topics and formats more often than their pools have them.
    wanted = ~is_weak / np.sqrt(np.bincount(topic)[topic] * np.bincount(form)[form])
    chances = [wanted * (grade == each) / wanted[grade == each].sum() for each in (1, 2, 3)]
    test = np.concatenate([rng.choice(size, 10, replace=False, p=each) for each in chances])
    others = rng.choice(np.setdiff1d(np.flatnonzero(~is_weak), test), 4, replace=False)
    strands, groups = np.split(np.arange(1, 27), [12, 20]), np.arange(1, 27).reshape(13, 2)

    def count(holds):
        return int(holds[test].sum())

    def ids(items):
        return among("ID", [f'"item{item + 1}"' for item in items])

    rows = [("Number", "Item", None, LENGTH, LENGTH), *(("Number", "Item", f"GRADE == {g}", 10, 10) for g in (1, 2, 3))]
    rows += [around(rng, among("TOPIC", each), count(np.isin(topic, each)), 2) for each in strands]
    rows += [around(rng, among("TOPIC", each), count(np.isin(topic, each)), int(rng.integers(2))) for each in groups]
    for each in strands:
        deep = count(np.isin(topic, each) & (depth >= 2))
        rows.append(("Number", "Item", f"{among('TOPIC', each)} & DEPTH >= 2", 3 * deep // 4, LENGTH))
    rows += [around(rng, f"FORMAT == {each}", count(form == each), int(rng.integers(1, 4))) for each in range(1, 9)]
    rules = [("Order", "GRADE"), ("Enemy", ids(others[:2])), ("Include", ids(test[[0, 10]]))]
    rules += [("Exclude", "WEAK == 1"), ("AllOrNone", ids(others[2:]))]
    rows += [(kind, "Item", condition, None, None) for kind, condition in rules]
    attributes = {"GRADE": grade, "TOPIC": topic, "DEPTH": depth, "FORMAT": form, "WEAK": is_weak.astype(int)}
    return {"bank": bank("blueprint", rng, slopes, locations, has_steps), "blueprint": blueprint(rows, **attributes)}


def reading(rng, passages=35):
    """Six passages of four to six items, three from each of two genres. Each genre has seven skills, and one essay."""
    passage = np.repeat(np.arange(passages), rng.integers(5, 13, passages))
    size, genre = len(passage), 1 + (passage >= 0.6 * passages)
    skill, depth = 7 * (genre - 1) + rng.integers(1, 8, size), rng.choice([1, 2, 3], size, p=[0.1, 0.45, 0.45])
    is_essay = (np.diff(passage, append=-1) != 0) & (rng.random(size) < 0.95)
    spread = np.where(is_essay, 0.2, 0.38) * rng.normal(size=size).clip(-4, 1.8)
    slopes = np.exp(0.14 + 0.58 * is_essay + 0.08 * rng.normal(size=passages)[passage] + spread)
    locations = 0.4 * rng.normal(size=passages)[passage] + 0.3 * rng.normal(size=15)[skill]
    locations += np.where(is_essay, rng.normal(1.7, 0.6, size), rng.normal(0.2, 1.15, size))
    rows = [("Number", "Item", None, LENGTH, LENGTH), ("Number", "Stimulus", None, 6, 6)]
    rows += [("Number", "Item", "Per Stimulus", 4, 6), ("Number", "Item", "GENRE", 15, 15)]
    rows += [("Number", "Item", "SKILL", 1, 3)]
    rows += [("Number", "Item", among("SKILL", [each, each + 7]), 3, 5) for each in range(1, 8)]
    rows += [("Number", "Item", f"ESSAY == 1 & GENRE == {each}", 1, 1) for each in (1, 2)]
    rows += [("Number", "Item", "DEPTH >= 2", 15, LENGTH)]
    attributes = {"STID": passage + 1, "GENRE": genre, "SKILL": skill, "DEPTH": depth, "ESSAY": is_essay.astype(int)}
    return {"bank": bank("reading", rng, slopes, locations, is_essay), "blueprint": blueprint(rows, **attributes)}


def cohort(rng, size=300):
    slopes, locations = rng.lognormal(0.35, 0.35, size), rng.normal(size=size)
    numbers = {"loadings": slopes[:, None] / SCALE, "intercepts": -slopes * locations / SCALE}
    items = {"name": "cohort", "link": "logit", **{key: values.round(3).tolist() for key, values in numbers.items()}}
    return {"bank": items, "fixed_length": 20, "cohort": {"size": 100, "uses": 10}}


def tasks(seed=0):
    makers = {"Blueprint": single_items, "ReadingBlueprint": reading, "Cohort": cohort}
    return {name: make(np.random.default_rng(seed)) | {"finite_horizon": True} for name, make in makers.items()}


if __name__ == "__main__":
    for name, arguments in tasks(*map(int, sys.argv[2:])).items():
        Path(sys.argv[1], f"{name}.json").write_text(json.dumps(arguments, separators=(",", ":")) + "\n", "utf-8")
