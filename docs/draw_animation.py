"""Draws the README's animation with the env's own renderer: `python docs/draw_animation.py`."""

from pathlib import Path

import gymnasium as gym
from PIL import Image

import cat_gym  # noqa: F401
from cat_gym.agents import load_agent

MILLISECONDS, LAST_MILLISECONDS = 400, 2500

if __name__ == "__main__":
    env = gym.make("CATEnv-v0", bank="paper-sim", render_mode="rgb_array_list")
    agent, (observation, info) = load_agent("pretrained", env.unwrapped), env.reset(seed=1)
    while "cost" not in info:
        observation, *_, info = env.step(agent.predict(observation)[0])
    frames = [Image.fromarray(frame) for frame in env.render()]
    palette = frames[-1].quantize(64)  # at first the curves overlap, and would lose their colours
    first, *others = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames)
    pauses = [MILLISECONDS] * len(others) + [LAST_MILLISECONDS]
    first.save(
        Path(__file__).parent / "pictures" / "test.gif", save_all=True, append_images=others, duration=pauses, loop=0
    )
