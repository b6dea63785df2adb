"""Making an env and playing one test in it."""

import gymnasium as gym


def make(**settings):
    return gym.make("CATEnv-v0", **settings)


def run_test(env, agent, **reset):
    observation, _ = env.reset(**reset)
    steps = []
    while not steps or not any(steps[-1][2:4]):
        steps.append(env.step(agent.predict(observation)[0]))
        observation = steps[-1][0]
    return steps
