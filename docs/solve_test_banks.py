"""Prints cat_gym/envs/task_data/optima.json: the least expected cost on each test bank that `solve` takes."""

import json

from cat_gym import TRACKS, registered_task
from cat_gym.envs.tasks import short_name
from cat_gym.planning import is_solvable, solve

if __name__ == "__main__":
    lines = []
    for family in filter(is_solvable, map(registered_task, TRACKS["new-banks"])):
        optima = [round(solve(family.task(number, "test")).expected_cost, 5) for number in range(family.size("test"))]
        lines.append(f' "{short_name(family.id)}": {json.dumps(optima)}')
    print("{\n" + ",\n".join(lines) + "\n}")
