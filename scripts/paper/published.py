"""The figures that the paper prints, under our agents' names. `deep-sets-dqn` stands for its Q-learning."""

from dataclasses import dataclass, field

RULES = ("eap", "max-pos", "mi", "max-var")


@dataclass(frozen=True)
class Published:
    length: dict[str, float]
    milliseconds: dict[str, float] = field(default_factory=dict)
    win_share: dict[str, tuple[float, ...]] = field(default_factory=dict)  # per cent, by target
    correlation: dict[str, float] = field(default_factory=dict)
    mse: dict[str, tuple[tuple[float, ...], ...]] = field(default_factory=dict)  # by target, at 10, 20, … items


SIMULATION = Published(
    length={"eap": 31.7, "max-pos": 34.0, "mi": 23.2, "max-var": 25.7, "deep-sets-dqn": 21.5},
    milliseconds={"eap": 37, "max-pos": 55, "mi": 82, "max-var": 38, "deep-sets-dqn": 64},
    win_share={
        "eap": (17.0, 16.4, 13.6),
        "max-pos": (16.8, 16.2, 18.6),
        "mi": (19.0, 21.4, 20.2),
        "max-var": (23.6, 22.6, 23.6),
        "deep-sets-dqn": (23.6, 23.4, 24.0),
    },
    mse={
        "eap": (
            (0.175, 0.123, 0.090, 0.073, 0.062),
            (0.362, 0.214, 0.164, 0.125, 0.105),
            (0.317, 0.226, 0.152, 0.112, 0.085),
        ),
        "max-pos": (
            (0.194, 0.128, 0.104, 0.083, 0.062),
            (0.354, 0.221, 0.166, 0.129, 0.103),
            (0.324, 0.207, 0.139, 0.115, 0.092),
        ),
        "mi": (
            (0.180, 0.100, 0.066, 0.055, 0.050),
            (0.223, 0.150, 0.120, 0.102, 0.086),
            (0.213, 0.127, 0.103, 0.096, 0.089),
        ),
        "max-var": (
            (0.186, 0.080, 0.073, 0.059, 0.056),
            (0.214, 0.141, 0.118, 0.092, 0.087),
            (0.234, 0.136, 0.110, 0.099, 0.096),
        ),
        "deep-sets-dqn": (
            (0.221, 0.096, 0.071, 0.060, 0.054),
            (0.282, 0.138, 0.111, 0.096, 0.087),
            (0.233, 0.114, 0.098, 0.091, 0.085),
        ),
    },
)
PCAT_COG = Published(
    length={"eap": 15.1, "max-pos": 18.5, "mi": 12.6, "max-var": 13.0, "deep-sets-dqn": 11.2},
    milliseconds={"eap": 20, "max-pos": 30, "mi": 38, "max-var": 21, "deep-sets-dqn": 25},
    win_share={"eap": (17.7,), "max-pos": (16.7,), "mi": (21.8,), "max-var": (20.9,), "deep-sets-dqn": (22.9,)},
    correlation={"eap": 0.956, "max-pos": 0.933, "mi": 0.959, "max-var": 0.951, "deep-sets-dqn": 0.959},
    mse={
        "eap": ((0.183, 0.079, 0.029, 0.010),),
        "max-pos": ((0.217, 0.113, 0.067, 0.016),),
        "mi": ((0.165, 0.070, 0.032, 0.014),),
        "max-var": ((0.165, 0.085, 0.038, 0.014),),
        "deep-sets-dqn": ((0.123, 0.072, 0.038, 0.016),),
    },
)
MCAS = Published(length={"mi": 26, "deep-sets-dqn": 20})
FULLY_BAYESIAN = Published(
    length={"eap": 24.4, "max-pos": 24.2, "mi": 18.7, "max-var": 19.2},
    milliseconds={"eap": 4100, "max-pos": 4100, "mi": 4110, "max-var": 4100},
    win_share={
        "eap": (22.2, 19.2, 21.8),
        "max-pos": (17.4, 18.0, 21.0),
        "mi": (32.8, 31.0, 27.8),
        "max-var": (27.6, 31.8, 29.4),
    },
)
