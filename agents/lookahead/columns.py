"""The columns of the policy's inputs. The shipped weights fix their order, and the scaling of each."""

CANDIDATES = 18
BY_RULE = 12  # the other candidates are the items worth most at the end of the plan
RANKED = 3  # targets described one by one, largest variance first

# A state. "Excess" is the logarithm of a variance over the threshold.
(
    PLAN_LENGTH,  # in tens of items
    LOG_PLAN_LENGTH,
    EXCESS_AFTER_PLAN,
    LAST_FALL_IN_PLAN,
    TOTAL_EXCESS,
    UNMET_TARGETS,
    ITEMS_GIVEN,
    ITEMS_ALLOWED,
    OTHER_FACTORS,
    TARGET_COUNT,
    RUNNER_UP_SCORE,  # relative to the best item's, like the next
    LAST_BY_RULE_SCORE,
    EXCESS_BY_RANK,
) = range(13)
BEST_GAIN_BY_RANK = EXCESS_BY_RANK + RANKED
MEAN_VARIANCE = BEST_GAIN_BY_RANK + RANKED
STATE_FEATURES = MEAN_VARIANCE + 1

# What the plan thinks of a candidate.
RULE_MERIT, LATE_MERIT, PLAN_PRIORITY = range(3)

# A candidate.
(
    RULE_SCORE,
    LATE_GAIN,
    IN_PLAN,
    PLACE_IN_PLAN,
    FINISH_CHANCE,
    RARE_CHANCE,
    PREDICTOR_SPREAD,
    PREDICTOR_DISTANCE,
    OTHER_FACTORS_GAIN,
    MEAN_PROGRESS,
    MEAN_REMOVED,
    OUTCOMES,
) = range(12)
# Then, for the likelier outcome and for the rarer, the fall in each ranked target's log variance, and these.
FINISHES, WORST_EXCESS, PROGRESS, WORST_FALL, REMOVED, PER_OUTCOME = range(RANKED, RANKED + 6)
CANDIDATE_FEATURES = OUTCOMES + 2 * PER_OUTCOME
