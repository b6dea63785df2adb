"""What `MaskedDoubleDQN` takes for an argument left at None: with the shortlist network, and with any other."""

SHORTLIST_DEFAULTS = {
    **{"batch_size": 512, "train_freq": 4, "gamma": 0.97, "n_steps": 1, "buffer_size": 300_000},
    **{"target_update_interval": 1_024, "exploration_final_eps": 0.4, "exploration_steps": 10_000},
}
WHOLE_BANK_DEFAULTS = {
    **{"batch_size": 128, "train_freq": 1, "gamma": 0.95, "n_steps": 3, "buffer_size": 100_000},
    **{"target_update_interval": 6_400, "exploration_final_eps": 0.03, "exploration_steps": 60_000},
}
PRIOR_STEPS, WEAK_PRIOR_STEPS = 600_000, 10_000
