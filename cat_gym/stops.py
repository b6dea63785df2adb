"""When a test ends: the values of a task's `stop`, and the referee that applies them.

`stop=` takes one of `Precision`, `FixedLength`, `Budget`, `SmallGain` and `Classification`, a `Goal` of your own, or
several, of which the first met ends the test. `Passage` is an entry of `passages=`.

The envs, live tests and agents all ask `task.referee`. Its methods are vectorised functions of a `State`, so a solver
or a search can ask about any number of states whose moments it worked out itself, and needs no env:

    referee = task.referee
    state = State(variance, available=~given, items_given=count, steps=count, given=given,
                  spent=referee.prices.of_tests(given), open_passage=open_passage, gain=gain, pass_chance=chance)
    verdict = referee.judge(state)                        # verdict.mask: the items that may come next
    over = referee.is_over(state, verdict)
    cost = referee.cost(state.variance, state.spent, verdict.success)     # the whole test's, where it is over
    opened = referee.passages.of_item[item]               # the open passage after an item

`gain` is needed only if `referee.needs_gain`, `pass_chance` if there is a `referee.classification` (whose `passes`
says which traits pass), and `open_passage` if there are `referee.passages`. A user's part may read
`mean`, `cov` and `responses` too. What is spent follows from the items given,
so the answers and the open passage are the whole state. An exposure cap is no part of it: it depends on other tests.
`task.state_of(observation)` is the `State` that an agent can see.
"""

from cat_gym.episode.constraints.passages import Passage
from cat_gym.episode.parts import Goal, Part, Stop
from cat_gym.episode.referee import Referee, Verdict
from cat_gym.episode.state import State
from cat_gym.episode.stops import Budget, Classification, FixedLength, Precision, SmallGain

__all__ = [
    "Budget",
    "Classification",
    "FixedLength",
    "Goal",
    "Part",
    "Passage",
    "Precision",
    "Referee",
    "SmallGain",
    "State",
    "Stop",
    "Verdict",
]
